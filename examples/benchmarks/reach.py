"""Beyond enumeration: which method wins where, and whether Auto finds it."""

from pathlib import Path

import numpy as np
from by_hand import described, soonest
from common import duration, fresh, parse, parser, write_table
from matplotlib.figure import Figure
from models import FAMILIES, wide_rbms

import bmnet
from bmnet import AIS, Auto, Boundary, ImportanceSampling

LADDERS = {
    "Boundary": [Boundary(bond, engine="compiled") for bond in (2, 4, 8, 16, 32)],
    "ImportanceSampling": [
        ImportanceSampling(bond, samples=samples)
        for bond, samples in ((4, 1024), (4, 8192), (16, 8192))
    ],
    "AIS": [AIS(steps=steps) for steps in (300, 1000, 3000, 20_000)],
}

Ladders = dict[str, list[bmnet.Estimate]]


def plot(results: dict[str, tuple[float, Ladders]], columns: int, path: Path) -> None:
    figure = Figure(figsize=(11, 8), layout="constrained")
    axes = figure.subplots(len(FAMILIES), columns, sharex=True, sharey="row")
    for panel, (title, (truth, ladders)) in zip(axes.flat, results.items(), strict=True):
        for name, runs in ladders.items():
            # An error of exactly 0 has no place on the axis.
            seconds, errors = np.transpose(
                [(e.seconds, abs(e.value - truth) + 1e-14) for e in runs]
            )
            flagged = [not each.reliable for each in runs]
            style, size = ("*", 13) if name == "Auto" else ("o-", 4)
            panel.loglog(seconds, errors, style, markersize=size, label=name)
            panel.loglog(seconds[flagged], errors[flagged], "kx")
        panel.plot([], [], "kx", label="flagged")
        panel.set_title(title, fontsize=10)
        panel.grid(alpha=0.3)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.supxlabel("seconds")
    figure.supylabel("true error of ln Z, nats")
    figure.savefig(path, dpi=100)


def row(title: str, model: bmnet.BoltzmannMachine, truth: float, ladders: Ladders) -> list[str]:
    (auto,) = ladders["Auto"]
    errors = f"{abs(auto.value - truth):.0e} (± {auto.error:.0e}{'' if auto.reliable else ' ⚑'})"
    runs = (
        pair
        for name, methods in LADDERS.items()
        for pair in zip(methods, ladders[name], strict=False)
    )
    return [title, described(auto), errors, duration(auto.seconds), *soonest(model, runs, auto)]


def main() -> None:
    arguments = parse(parser(__doc__))
    rungs, stride, seconds = (2, 2, 2) if arguments.quick else (None, 1, 10)
    methods = {**LADDERS, "Auto": [Auto(seconds=seconds, seed=arguments.seed)]}
    for ladder in LADDERS.values():
        bmnet.RBM(20, 20).estimate_log_z(method=ladder[0])  # loads the kernels
    results, rows = {}, []

    def climb(model: bmnet.BoltzmannMachine, rungs: int | None) -> Ladders:
        return {
            name: [fresh(model).estimate_log_z(method=each) for each in ladder[:rungs]]
            for name, ladder in methods.items()
        }

    for family, (make, scales) in FAMILIES.items():
        for scale in scales[::stride]:
            model, truth = make(scale, arguments.seed)
            title, ladders = f"{family}, deviation {scale}", climb(model, rungs)
            results[title] = truth, ladders
            rows.append(row(title, model, truth, ladders))
    for name, (model, truth) in wide_rbms(arguments.corpus) if arguments.corpus else ():
        # A wider bond would take minutes there.
        rows.append(row(name, model, truth, climb(model, rungs or 3)))
    write_table(
        arguments.out / "reach.md",
        ["model", "`Auto` took", "true error (stated)", "time", "soonest by hand", "ratio"],
        rows,
    )
    plot(results, 4 // stride, arguments.out / "reach.png")


if __name__ == "__main__":
    main()
