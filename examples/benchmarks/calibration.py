"""Are the error bars honest? Run every approximate method, starved too, against exact answers."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import networkx as nx
import numpy as np
from common import fresh, parse, parser, write_table
from models import Known, corpus_models, grouped_rbm, planted_rbm, solved, spin_glass, trained_rbm

import bmnet
from bmnet import AIS, DBM, RBM, Boundary, ImportanceSampling

# Exact answers carry rounding errors of their own.
ROUNDING = 1e-11


@dataclass(frozen=True)
class Outcome:
    """``estimate`` is None where the method refused, or broke down and said so."""

    model: str
    method: str
    estimate: bmnet.Estimate | None
    truth: float

    @property
    def off(self) -> float:
        return abs(self.estimate.value - self.truth) if self.estimate else np.inf

    @property
    def reliable(self) -> bool:
        return self.estimate is not None and self.estimate.reliable

    def within(self, errors: float) -> bool:
        return self.estimate is not None and self.off <= errors * self.estimate.error + ROUNDING

    @property
    def silently_wrong(self) -> bool:
        return self.reliable and self.off > 0.1 and not self.within(5)


def methods(seed: int) -> dict[str, object]:
    return {
        "Boundary(2)": Boundary(2, engine="compiled"),
        "Boundary(8), quimb": Boundary(8),
        "Boundary(24)": Boundary(24, engine="compiled"),
        "Boundary(8), published": Boundary(8, engine="compiled", precondition=False),
        "ImportanceSampling(2), 100 samples": ImportanceSampling(2, samples=100, seed=seed),
        "ImportanceSampling(8)": ImportanceSampling(8, seed=seed),
        "AIS, 30 steps × 32 chains": AIS(steps=30, chains=32, seed=seed),
        "AIS, 2,000 steps": AIS(steps=2000, seed=seed),
    }


def generated_models(seed: int) -> Iterator[tuple[str, Known]]:
    for units in ("spin", "binary"):
        for scale in (0.03, 0.2, 0.6, 2, 10, 50):
            yield f"{units} RBM {scale}", solved(RBM(30, 18, units=units, scale=scale, seed=seed))
        for scale in (0.1, 0.4, 1.5, 8):
            yield f"{units} DBM {scale}", solved(DBM([8] * 6, units=units, scale=scale, seed=seed))
        for scale in (0.02, 0.06, 0.1, 0.3):
            yield f"{units} grouped {scale}", grouped_rbm(100, 60, scale, seed, units=units)
    triangle = nx.cycle_graph(3)
    nx.set_node_attributes(triangle, 9, "size")
    for scale in (0.3, 1, 5):
        yield f"lattice {scale}", solved(spin_glass(nx.grid_2d_graph(10, 10), scale, seed))
        yield (
            f"regular {scale}",
            solved(spin_glass(nx.random_regular_graph(3, 60, seed), scale, seed)),
        )
        yield (
            f"triangle {scale}",
            solved(bmnet.BoltzmannMachine.random(triangle, scale=scale / 2, seed=seed)),
        )
    for strength in (1, 2, 6):
        yield f"planted {strength}", solved(planted_rbm(80, 20, strength, seed))
    for hidden, zoom in ((16, 1), (22, 1), (20, 2)):
        yield f"trained {hidden}", solved(trained_rbm(hidden, seed, zoom))


def run(corpus: Path | None, seeds: range, stride: int = 1) -> list[Outcome]:
    cases = [(seed, *case) for seed in seeds for case in list(generated_models(seed))[::stride]]
    cases += [(0, *case) for case in corpus_models(corpus)] if corpus else []
    outcomes = []
    for seed, name, (model, truth) in cases:
        for label, method in methods(seed).items():
            try:
                estimate = fresh(model).estimate_log_z(method=method)
            except bmnet.BmnetError:
                estimate = None
            outcomes.append(Outcome(f"{name}, seed {seed}", label, estimate, truth))
    return outcomes


def summary(label: str, outcomes: list[Outcome]) -> list[object]:
    reliable = [each for each in outcomes if each.reliable]
    accurate = [each for each in outcomes if each.off <= 1e-3]
    useful = [each for each in accurate if each.reliable and each.estimate.error < 0.05]
    return [
        label,
        len(outcomes),
        len(reliable),
        sum(each.silently_wrong for each in outcomes),
        f"{np.mean([each.within(3) for each in reliable]):.1%}" if reliable else "–",
        f"{len(useful)} of {len(accurate)}",
    ]


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--seeds", type=int, nargs=2, default=(0, 2), metavar=("FIRST", "STOP"))
    arguments = parse(options)
    outcomes = (
        run(None, range(1), 3)
        if arguments.quick
        else run(arguments.corpus, range(*arguments.seeds))
    )
    for each in outcomes:
        if each.reliable and not each.within(5):
            print(f"{each.model}, {each.method}: off by {each.off:.2g}, claims {each.estimate}")
    rows = [
        summary(label, [each for each in outcomes if each.method == label]) for label in methods(0)
    ]
    header = [
        "method",
        "runs",
        "reliable",
        "silently wrong",
        "reliable, within 3 errors",
        "within 1e-3, and known to be good",
    ]
    write_table(arguments.out / "calibration.md", header, [*rows, summary("**all**", outcomes)])


if __name__ == "__main__":
    main()
