"""The benchmark of Li, Pan, Zhou and Zhang (arXiv:2105.04130): error and time against D."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from common import duration, fresh, parse, parser, write_table
from matplotlib.figure import Figure

import bmnet

SHAPES = {"RBM": [20, 20], "DBM": [20, 20, 20]}
# The paper's "variance 1/n" has four readings; N counts all the units.
ENSEMBLES = {
    "variance 1/20": lambda n: 20**-0.5,
    "variance 1/N": lambda n: n**-0.5,
    "deviation 1/20": lambda n: 1 / 20,
    "deviation 1/N": lambda n: 1 / n,
}
ALGORITHMS = {"published": False, "second order": True}
VISIBLE = 20

# (error per visible unit, seconds) of each instance, by algorithm and bond size; AIS has bond 0.
Runs = dict[tuple[str, int], list[tuple[float, float]]]


def measure(
    sizes: list[int], scale: float, plan: list[tuple[str, int, object, int]], first_seed: int
) -> Runs:
    runs: Runs = {(name, bond): [] for name, bond, *_ in plan}
    for number in range(max(instances for *_, instances in plan)):
        seed = first_seed + number
        model = bmnet.DBM(sizes, scale=scale, seed=seed)
        truth = model.log_z(method="exact")
        for name, bond, method, instances in plan:
            if number < instances:
                try:
                    found = fresh(model).estimate_log_z(method=method)
                except bmnet.BmnetError as error:
                    print(f"Left out {sizes}, scale {scale:.3f}, seed {seed}, {name}: {error}")
                    continue
                runs[name, bond].append((abs(found.value - truth) / VISIBLE, found.seconds))
    return runs


def curve(runs: Runs, name: str) -> np.ndarray:
    """Bond sizes, mean errors and median times."""
    found = [(bond, np.array(pairs)) for (other, bond), pairs in runs.items() if other == name]
    return np.array([(bond, each[:, 0].mean(), np.median(each[:, 1])) for bond, each in found]).T


def plot(results: dict[tuple[str, str], Runs], path: Path) -> None:
    figure = Figure(figsize=(11, 9), layout="constrained")
    axes = figure.subplots(4, 4, sharex=True, sharey="row", height_ratios=[3, 2, 3, 2])
    for (row, shape), (column, ensemble) in product(enumerate(SHAPES), enumerate(ENSEMBLES)):
        runs = results[shape, ensemble]
        for part, label in ((1, "error per visible unit"), (2, "seconds")):
            panel = axes[2 * row + part - 1, column]
            for name in ALGORITHMS:
                panel.loglog(*curve(runs, name)[[0, part]], "o-", markersize=4, label=name)
            panel.axhline(curve(runs, "AIS")[part, 0], color="black", linestyle="--", label="AIS")
            panel.set_ylabel(label if column == 0 else "")
            panel.grid(alpha=0.3)
        axes[2 * row, column].set_title(f"{shape}, {ensemble}")
        axes[-1, column].set_xlabel("values kept")
    bonds = curve(runs, "published")[0].astype(int)
    axes[0, 0].set_xticks(bonds, [str(bond) * (bond not in (16, 36)) for bond in bonds])
    axes[0, 0].set_xticks([], minor=True)
    axes[0, 0].legend()
    figure.savefig(path, dpi=100)


def summary(runs: Runs) -> list[str]:
    """From which bond size on each algorithm stays more accurate than AIS."""
    _, ais_error, ais_time = curve(runs, "AIS")[:, 0]
    cells = [f"{ais_error:.1e} in {duration(ais_time)}"]
    for name in ALGORITHMS:
        bonds, errors, times = curve(runs, name)
        ahead = [i for i in range(len(bonds)) if (errors[i:] < ais_error).all()]
        cells.append(
            f"{bonds[ahead[0]]:.0f}, in {duration(times[ahead[0]])}"
            if ahead
            else f"over {bonds[-1]:.0f}"
        )
    return cells


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--instances", type=int, default=100)
    options.add_argument(
        "--few", type=int, default=3, help="instances for AIS and for a bond of 128"
    )
    arguments = parse(options)
    many, few, bonds = arguments.instances, arguments.few, [2, 5, 11, 16, 25, 36, 64, 128]
    annealing = bmnet.AIS(steps=100_000, chains=1000)
    if arguments.quick:
        many, few, bonds, annealing = 3, 2, bonds[:5], bmnet.AIS(steps=5000)
    plan: list[tuple[str, int, object, int]] = [("AIS", 0, annealing, few)]
    for (name, precondition), bond in product(ALGORITHMS.items(), bonds):
        method = bmnet.Boundary(bond, engine="compiled", precondition=precondition)
        plan.append((name, bond, method, many if bond <= 64 else few))
    cells = list(product(SHAPES, ENSEMBLES))
    sizes = [SHAPES[shape] for shape, _ in cells]
    scales = [ENSEMBLES[ensemble](sum(SHAPES[shape])) for shape, ensemble in cells]
    # A process for each core, so every time is that of one core.
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        results = dict(
            zip(
                cells,
                pool.map(partial(measure, plan=plan, first_seed=arguments.seed), sizes, scales),
                strict=True,
            )
        )
    for cell, runs in results.items():
        print(*cell, *(f"{name} {curve(runs, name)[1]}" for name in ALGORITHMS))
    header = [
        "model",
        "ensemble",
        "AIS error",
        *(f"{name}: values to beat it" for name in ALGORITHMS),
    ]
    write_table(
        arguments.out / "paper.md",
        header,
        [[*key, *summary(runs)] for key, runs in results.items()],
    )
    plot(results, arguments.out / "paper.png")


if __name__ == "__main__":
    main()
