"""Beyond enumeration: true error against time, for the tensor network and for AIS."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from common import duration, fresh, parse, parser, write_table
from matplotlib.figure import Figure
from models import Known, grouped_rbm, solved

import bmnet
from bmnet import AIS, Auto, Boundary, ImportanceSampling

FAMILIES: dict[str, tuple[Callable[[float, int], Known], list[float]]] = {
    "100 × 60 grouped": (
        lambda scale, seed: grouped_rbm(100, 60, scale, seed, groups=6),
        [0.01, 0.03, 0.1, 0.3],
    ),
    "12 layers of 16": (
        lambda scale, seed: solved(bmnet.DBM([16] * 12, scale=scale, seed=seed), "exact"),
        [0.03, 0.1, 0.2, 0.4],
    ),
}
LADDERS = {
    "Boundary": [Boundary(bond, engine="compiled") for bond in (4, 8, 16, 32)],
    "ImportanceSampling": [
        ImportanceSampling(bond, samples=samples)
        for bond, samples in ((4, 1024), (4, 8192), (16, 16_384))
    ],
    "AIS": [AIS(steps=steps) for steps in (300, 3000, 30_000)],
}


def point(cases: list[Known], method: object) -> tuple[float, float, bool]:
    """The mean time, the root-mean-square error, and whether every run was reliable."""
    try:
        found = [fresh(model).estimate_log_z(method=method) for model, _ in cases]
    except bmnet.BmnetError:
        return np.nan, np.nan, False
    errors = [each.value - truth for each, (_, truth) in zip(found, cases, strict=True)]
    error = np.sqrt(np.mean(np.square(errors)))
    return np.mean([each.seconds for each in found]), error, all(each.reliable for each in found)


def plot(curves: dict[str, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(11, 5.5), layout="constrained")
    axes = figure.subplots(2, len(curves) // 2, sharex=True, sharey="row", squeeze=False)
    for panel, (title, ladders) in zip(axes.flat, curves.items(), strict=True):
        for name, (seconds, errors, reliable) in ladders.items():
            panel.loglog(seconds, errors, "o-", markersize=4, label=name)
            panel.loglog(seconds[reliable == 0], errors[reliable == 0], "kx")
        panel.plot([], [], "kx", label="flagged")
        panel.set_title(title, fontsize=10)
        panel.grid(alpha=0.3)
    axes[0, -1].legend(fontsize=9)
    figure.supxlabel("seconds")
    figure.supylabel("true error of ln Z, nats")
    figure.savefig(path, dpi=100)


def best(ladder: np.ndarray) -> str:
    seconds, errors, _ = ladder[:, ladder[2] == 1]
    return f"{errors.min():.0e}, {duration(seconds[errors.argmin()])}" if len(errors) else "flagged"


def main() -> None:
    arguments = parse(parser(__doc__))
    rungs, seeds, seconds = (2, 1, 2) if arguments.quick else (None, 2, 5)
    for ladder in LADDERS.values():
        bmnet.RBM(4, 4).estimate_log_z(method=ladder[0])  # loads the kernels
    curves, rows = {}, []
    for family, (make, scales) in FAMILIES.items():
        for scale in scales[::2] if arguments.quick else scales:
            cases, title = (
                [make(scale, seed) for seed in range(seeds)],
                f"{family}, deviation {scale}",
            )
            curves[title] = {
                name: np.array([point(cases, method) for method in ladder[:rungs]]).T
                for name, ladder in LADDERS.items()
            }
            model, truth = cases[0]
            auto = fresh(model).estimate_log_z(method=Auto(seconds=seconds))
            chosen = f"{abs(auto.value - truth):.0e}, {duration(auto.seconds)}, {auto.method}"
            rows.append(
                [
                    title,
                    *map(best, curves[title].values()),
                    chosen + ("" if auto.reliable else " ⚑"),
                ]
            )
    write_table(
        arguments.out / "reach.md",
        ["model", *(f"`{name}`" for name in LADDERS), f"`Auto(seconds={seconds})`"],
        rows,
    )
    plot(curves, arguments.out / "reach.png")


if __name__ == "__main__":
    main()
