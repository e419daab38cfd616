"""What the benchmarks share: their options, timing, memory and tables."""

import argparse
import statistics
import time
import tracemalloc
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import bmnet

FIGURES = Path(__file__).parents[2] / "docs" / "figures"


def parser(description: str | None) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--corpus", type=Path, help="real models; without it, generated ones")
    options.add_argument("--quick", action="store_true", help="a small part, in a minute or two")
    options.add_argument("--out", type=Path, help="where tables and plots go")
    options.add_argument("--seed", type=int, default=0, help="the first of those that are used")
    return options


def parse(options: argparse.ArgumentParser) -> argparse.Namespace:
    """A quick run must not overwrite the manual's figures, so it writes to a folder of its own."""
    arguments = options.parse_args()
    if arguments.out is None:
        arguments.out = (
            Path("build/quick-figures")
            if arguments.quick or getattr(arguments, "only", None)
            else FIGURES
        )
    arguments.out.mkdir(parents=True, exist_ok=True)
    return arguments


def fresh(model: bmnet.BoltzmannMachine) -> bmnet.BoltzmannMachine:
    """A copy that remembers no estimate and has planned nothing."""
    return model.with_beta(1)


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    result = call()
    return result, time.perf_counter() - began


def paired(
    *calls: Callable[[], Any], warm_up: Sequence[Callable[[], Any]] = (), seconds: float = 4.0
) -> list[float]:
    """Median times of calls made in turn, so that a drift in the machine's speed hits them all.

    The first round is a warm-up, except for a call so long that warming up cannot matter. A
    call that may be long only because it compiles belongs in ``warm_up`` too.
    """
    for call in warm_up:
        call()
    times = [[timed(call)[1]] for call in calls]
    repeated = [first < 5 for (first,) in times]
    round_time = sum(first for (first,), again in zip(times, repeated, strict=True) if again)
    for _ in range(min(max(int(seconds / max(round_time, 1e-3)), 3), 21)):
        for call, found, again in zip(calls, times, repeated, strict=True):
            if again:
                found.append(timed(call)[1])
    return [statistics.median(found[1:] or found) for found in times]


def peak_mib(call: Callable[[], Any]) -> float:
    """The peak of what Python, numpy and numba allocate during the call."""
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1] / 2**20
    finally:
        tracemalloc.stop()


def duration(seconds: float) -> str:
    return f"{1000 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def write_table(path: Path, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    text = "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)
    path.write_text(text, encoding="utf-8")
    print(text, flush=True)
