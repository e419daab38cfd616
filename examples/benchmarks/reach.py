"""Beyond enumeration: which method wins where, and whether Auto finds it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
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


def soonest(model: bmnet.BoltzmannMachine, ladders: Ladders, auto: bmnet.Estimate) -> tuple:
    """The time in which a method chosen by hand states Auto's error, and that method.

    A sampler's error should fall as its effort to the −½. Where that promises to beat the best so
    far, the longer run is made, since weight that the sampler misses may hold its error up.
    """
    runs = [
        (run.seconds * max(run.error / auto.error, 1) ** 2, method, run)
        for name, methods in LADDERS.items()
        for method, run in zip(methods, ladders[name], strict=False)
        if run.reliable and (run.error <= auto.error or name != "Boundary")
    ]
    best = (np.inf, "none")
    for promised, method, run in sorted(runs, key=lambda each: each[0]):
        if promised > min(best[0], 2 * auto.seconds):
            break
        if run.error > auto.error:
            effort = "chains" if isinstance(method, AIS) else "samples"
            more = round(getattr(method, effort) * promised / run.seconds)
            run = fresh(model).estimate_log_z(method=replace(method, **{effort: more}))
        # No further effort takes an error below the weight that the proposal misses.
        if run.reliable and run.details.get("missed", 0) < auto.error:
            best = min(best, (run.seconds * max(run.error / auto.error, 1) ** 2, described(run)))
    return best


def described(run: bmnet.Estimate) -> str:
    return run.method + (f", D = {run.details['max_bond']}" if "max_bond" in run.details else "")


def row(title: str, model: bmnet.BoltzmannMachine, truth: float, ladders: Ladders) -> list[str]:
    (auto,) = ladders["Auto"]
    errors = f"{abs(auto.value - truth):.0e} (± {auto.error:.0e}{'' if auto.reliable else ' ⚑'})"
    seconds, name = soonest(model, ladders, auto)
    ratio = f"{auto.seconds / seconds:.1f}" if np.isfinite(seconds) else "–"
    return [title, described(auto), errors, duration(auto.seconds), name, ratio]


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
