"""ln Z of a deep Boltzmann machine: boundary contraction beside the exact value, for growing D."""

import bmnet

model = bmnet.DBM([20, 20, 20], seed=0)
print(model)

exact = model.log_z(method="exact")
print(f"{'D':>3} {'boundary':>12} {'exact':>12} {'true error':>11} {'stated error':>13}")
for max_bond in (2, 4, 8, 16, 32, 64):
    estimate = model.estimate_log_z(max_bond=max_bond)
    print(
        f"{max_bond:3d} {estimate.value:12.6f} {exact:12.6f} "
        f"{abs(estimate.value - exact):11.1e} {estimate.error:13.1e}"
        + ("" if estimate.reliable else "  unreliable")
    )
