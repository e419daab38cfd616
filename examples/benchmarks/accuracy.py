"""True errors of the boundary contraction, of the exact one and of the default method."""

from collections.abc import Iterator

import numpy as np
from common import duration, fresh, parse, parser, write_table
from models import Known, corpus_models, solved, trained_rbm

import bmnet
from bmnet import DBM, Boundary

# Layer sizes, the parameters' deviation in words and as a number, and the bond size.
ENSEMBLES = [
    ([20, 20], "deviation 1/40", 1 / 40, 8),
    ([20] * 3, "deviation 1/60", 1 / 60, 16),
    ([20, 20], "variance 1/N", 40**-0.5, 16),
    ([20, 20], "variance 1/N", 40**-0.5, 32),
    ([20] * 3, "variance 1/N", 60**-0.5, 16),
    ([20] * 3, "variance 1/N", 60**-0.5, 32),
    ([20, 20], "variance 1/20", 20**-0.5, 64),
    ([20] * 3, "variance 1/20", 20**-0.5, 64),
    ([12] * 8, "deviation 1/12", 1 / 12, 64),
]


def attempt(model: bmnet.BoltzmannMachine, method: object) -> bmnet.Estimate | None:
    try:
        return fresh(model).estimate_log_z(method=method)
    except bmnet.BmnetError:
        return None


def cell(estimate: bmnet.Estimate | None, truth: float) -> str:
    if estimate is None:
        return "refused"
    return f"{abs(estimate.value - truth):.1e}" + ("" if estimate.reliable else " ⚑")


def random_models(seeds: range) -> Iterator[list[object]]:
    for sizes, words, scale, bond in ENSEMBLES:
        cases = [solved(DBM(sizes, scale=scale, seed=seed), "exact") for seed in seeds]
        cells = []
        for engine in ("quimb", "compiled"):
            method = Boundary(bond, engine=engine)
            found = [(model.estimate_log_z(method=method), truth) for model, truth in cases]
            cells.append(np.mean([abs(each.value - truth) for each, truth in found]))
        cells.append(np.median([each.error for each, _ in found]))
        yield ["-".join(map(str, sizes)), words, bond, *(f"{each:.1e}" for each in cells)]


def real_models(cases: list[tuple[str, Known]]) -> Iterator[list[object]]:
    methods = [
        Boundary(16, engine="compiled", precondition=False),
        Boundary(16),
        Boundary(64, engine="compiled"),
    ]
    for name, (model, truth) in cases:
        cells = [cell(attempt(model, method), truth) for method in methods]
        for method in ("exact", "auto"):
            found = attempt(model, method)
            cells.append(cell(found, truth) + (f", {duration(found.seconds)}" if found else ""))
        yield [name, *cells]


def main() -> None:
    arguments = parse(parser(__doc__))
    seeds = range(arguments.seed, arguments.seed + (1 if arguments.quick else 10))
    header = ["layers", "parameters", "D", "quimb engine", "compiled engine", "median stated error"]
    write_table(arguments.out / "random.md", header, list(random_models(seeds)))
    cases = (
        list(corpus_models(arguments.corpus))
        if arguments.corpus
        else [("digits, 64 × 16", solved(trained_rbm(16, 0)))]
    )
    header = [
        "model",
        "published, D = 16",
        "D = 16",
        "D = 64, compiled",
        "`Exact`",
        "`Auto`",
    ]
    write_table(arguments.out / "real.md", header, list(real_models(cases)))


if __name__ == "__main__":
    main()
