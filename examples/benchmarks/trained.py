"""Trained RBMs against the bond size; and the race with AIS where they have 100 hidden units."""

from collections.abc import Iterator

from common import duration, fresh, parse, parser, write_table
from models import Known, corpus_models, solved, trained_rbm, wide_rbms

from bmnet import AIS, BoltzmannMachine, Boundary


def cell(model: BoltzmannMachine, truth: float, method: object) -> str:
    found = fresh(model).estimate_log_z(method=method)
    flag = "" if found.reliable else " ⚑"
    return f"{abs(found.value - truth):.1e} (± {found.error:.0e}{flag}), {duration(found.seconds)}"


def rows(cases: dict[str, Known], bonds: tuple[int, ...], seed: int) -> Iterator[list[str]]:
    for name, (model, truth) in cases.items():
        # A wider bond would take minutes on the largest model.
        affordable = bonds[:3] if name == "mnist100" else bonds
        cells = [cell(model, truth, Boundary(bond, engine="compiled")) for bond in affordable]
        annealed = cell(model, truth, AIS(steps=20_000, seed=seed))
        yield [name, *cells, *["–"] * (len(bonds) - len(cells)), annealed]


def main() -> None:
    arguments = parse(parser(__doc__))
    bonds = (4, 8) if arguments.quick else (4, 8, 16, 32)
    cases = {"digits, 64 × 16": solved(trained_rbm(16, arguments.seed))}
    cell(*cases["digits, 64 × 16"], Boundary(4, engine="compiled"))  # loads the kernel
    if arguments.corpus:
        exact = dict(corpus_models(arguments.corpus))
        cases = {name: exact[name] for name in ("mnistvh", "mushrooms20", "digits20")}
        cases.update(wide_rbms(arguments.corpus))
    header = ["model", *(f"D = {bond}" for bond in bonds), "AIS, 20,000 steps"]
    write_table(arguments.out / "trained.md", header, list(rows(cases, bonds, arguments.seed)))


if __name__ == "__main__":
    main()
