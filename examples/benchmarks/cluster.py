"""Time a sliced exact contraction on one single-threaded Dask worker, and on two.

The workers are processes on this machine, so it needs two idle cores. The model is generated:
--corpus changes nothing.
"""

import logging
import statistics

from common import duration, fresh, parse, parser, timed, write_table
from distributed import Client, LocalCluster

import bmnet


def cluster(workers: int) -> LocalCluster:
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
        silence_logs=logging.ERROR,
    )


def seconds_on(workers: int, model: bmnet.RBM, expected: float, repeats: int) -> float:
    """One cluster at a time, because even an idle one takes some of the cores."""
    with cluster(workers) as processes, Client(processes) as client:
        method = bmnet.Exact(executor=client)
        bmnet.RBM(22, 22, seed=1).log_z(method=method)  # the workers import bmnet
        runs = [timed(lambda: fresh(model).log_z(method=method)) for _ in range(repeats)]
    for value, _ in runs:
        if value != expected:
            raise RuntimeError(f"The cluster gave {value!r}, and this process {expected!r}.")
    return statistics.median(seconds for _, seconds in runs)


def row(size: int, repeats: int, seed: int) -> list[object]:
    model = bmnet.RBM(size, size, seed=seed)
    local = model.estimate_log_z(method="exact")
    one, two = (seconds_on(workers, model, local.value, repeats) for workers in (1, 2))
    return [
        f"RBM {size} × {size}",
        local.details["slices"],
        duration(one),
        duration(two),
        f"**{one / two:.2f}×**",
    ]


def main() -> None:
    arguments = parse(parser(__doc__))
    cases = [(22, 1)] if arguments.quick else [(25, 3), (27, 1)]
    header = ["model", "slices", "one worker", "two workers", "speed-up"]
    rows = [row(*case, arguments.seed) for case in cases]
    write_table(arguments.out / "cluster.md", header, rows)


if __name__ == "__main__":
    main()
