"""Train by the true likelihood, beside scikit-learn's persistent contrastive divergence.

Every log-likelihood is exact. scikit-learn gets four settings, and the one that is best on the test
set is shown. With --corpus the data are NLTCS and mushrooms; without it, scikit-learn's digits.
"""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import duration, parse, parser, timed, write_table
from models import digits
from sklearn.neural_network import BernoulliRBM

import bmnet

HIDDEN, TOP_LAYER, DEEP_STEPS = 12, 6, 300
# scikit-learn's rate, batch size and rows seen: far more than its default of ten epochs.
SETTINGS = [(0.01, 10, 400_000), (0.01, 32, 1_000_000), (0.1, 100, 400_000), (0.1, 500, 2_000_000)]
DATA_SETS = ("nltcs", "mushrooms")

Run = tuple[str, bmnet.BoltzmannMachine, float]


def data_sets(corpus: Path | None) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    if corpus is None:
        images = np.random.default_rng(0).permutation(digits())
        yield "digits", images[:1400], images[1400:]
        return
    for name in DATA_SETS:
        train, test = (corpus / f"data/{name}.{part}.data" for part in ("train", "test"))
        yield name, np.loadtxt(train, delimiter=","), np.loadtxt(test, delimiter=",")


def score(model: bmnet.BoltzmannMachine, data: np.ndarray) -> float:
    return model.estimate_log_likelihood(data, method="enumerate").value


def best_of_sklearn(train: np.ndarray, test: np.ndarray, quick: bool) -> Run:
    runs = []
    for rate, batch, rows in SETTINGS:
        epochs = max(rows // len(train) // (20 if quick else 1), 1)
        rbm = BernoulliRBM(
            HIDDEN, learning_rate=rate, batch_size=batch, n_iter=epochs, random_state=0
        )
        seconds = timed(partial(rbm.fit, train))[1]
        label = f"scikit-learn, rate {rate}, batch {batch}, {epochs} epochs"
        runs.append((label, bmnet.convert(rbm), seconds))
    return max(runs, key=lambda run: score(run[1], test))


def by_fit(start: bmnet.BoltzmannMachine, train: np.ndarray, steps: int | None) -> Run:
    start.fit(train[:10], max_iter=1)  # loads the kernels
    if steps is None:
        return "`fit`, defaults", *timed(lambda: start.fit(train))
    return f"`fit`, {steps} steps", *timed(lambda: start.fit(train, max_iter=steps))


def main() -> None:
    arguments = parse(parser(__doc__))
    quick, rows = arguments.quick, []
    for name, train, test in data_sets(arguments.corpus):
        rbm = bmnet.RBM(train.shape[1], HIDDEN, units="binary", seed=0)
        dbm = bmnet.DBM([train.shape[1], HIDDEN, TOP_LAYER], units="binary", seed=0)
        for label, model, seconds in (
            best_of_sklearn(train, test, quick),
            by_fit(rbm, train, 40 if quick else None),
            by_fit(dbm, train, 20 if quick else DEEP_STEPS),
        ):
            sizes = "-".join(str(size) for _, size in model.graph.nodes(data="size"))
            scores = [f"{score(model, data):.3f}" for data in (train, test)]
            shape = f"{type(model).__name__} {sizes}"
            rows.append([name, shape, label, *scores, duration(seconds)])
    header = ["data", "model", "trained by", "train, nats", "test, nats", "time"]
    write_table(arguments.out / "training.md", header, rows)


if __name__ == "__main__":
    main()
