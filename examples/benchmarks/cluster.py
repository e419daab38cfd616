"""Time a sliced exact contraction on one single-threaded Dask worker, and on two.

The workers are processes on this machine, so it needs two idle cores. The model is generated:
--corpus changes nothing.
"""

import logging
from contextlib import ExitStack
from functools import partial

from common import duration, fresh, paired, parse, parser, write_table
from distributed import Client, LocalCluster

import bmnet

TARGET = 1.6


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


def main() -> None:
    arguments = parse(parser(__doc__))
    size = 24 if arguments.quick else 26
    model = bmnet.RBM(size, size, seed=0)
    local = fresh(model).estimate_log_z(method="exact")

    def contract(client: Client) -> None:
        value = fresh(model).log_z(method=bmnet.Exact(executor=client))
        if value != local.value:
            raise RuntimeError(f"The cluster gave {value!r}, and this process {local.value!r}.")

    with ExitStack() as stack:
        calls = []
        for workers in (1, 2):
            client = Client(stack.enter_context(cluster(workers)), set_as_default=False)
            calls.append(partial(contract, stack.enter_context(client)))
            calls[-1]()  # the workers import bmnet
        one, two = paired(*calls, seconds=0 if arguments.quick else 40)
    case = [f"RBM {size} × {size}", local.details["slices"]]
    write_table(
        arguments.out / "cluster.md",
        ["model", "slices", "one worker", "two workers", "speed-up", "target"],
        [[*case, duration(one), duration(two), f"{one / two:.2f}×", f"≥ {TARGET}×"]],
    )


if __name__ == "__main__":
    main()
