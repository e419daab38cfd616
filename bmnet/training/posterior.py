"""The data term: sums and moments of the model with each data row clamped."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from bmnet.estimate import Estimate
from bmnet.methods.base import Method, Moments, RowProblem, RowSums
from bmnet.model.canonical import Canonical
from bmnet.queries.row_routes import row_solver
from bmnet.queries.rows import Batch, Pattern
from bmnet.sampling.draws import pair_sums
from bmnet.training.cases import Cases


@dataclass
class _Tally:
    """ln Z(v) and its error for each row of the cases' table."""

    cases: Cases

    def __post_init__(self) -> None:
        self.logs, self.errors = np.empty((2, len(self.cases.table)))
        self.reasons: list[str] = []

    def add(self, batch: Batch, constants: np.ndarray, sums: RowSums) -> None:
        self.logs[batch.rows], self.errors[batch.rows] = constants + sums.values, sums.errors
        self.reasons = self.reasons or [f"for a data row, {reason}" for reason in sums.reasons]

    def mean(self) -> Estimate:
        value = self.cases.shares @ self.cases.log_weights(self.logs)
        # The rows share their seeds, so their errors are taken as fully correlated.
        error = self.cases.row_shares(self.logs) @ self.errors
        details = {"reasons": self.reasons}
        return Estimate(float(value), float(error), not self.reasons, "rows", 0.0, details)


def mean_log_weight(model: Canonical, cases: Cases, method: Method) -> Estimate:
    """The mean over the data of ln Z(v) = ln Σₕ weight(v, h)."""
    return _summed(list(_planned(model, cases, method)), cases).mean()


def data_moments(model: Canonical, cases: Cases, method: Method) -> Moments:
    """The mean over the data of the moments given each row, and ``mean_log_weight``."""
    spins, plans, tally = model.spins, list(_planned(model, cases, method)), _Tally(cases)
    shares = cases.row_shares(_summed(plans, cases).logs if cases.has_completions else None)
    means, products = np.zeros(spins.size), np.zeros(len(spins.first))
    for pattern, problem, solver in plans:
        given, average = pattern.given, solver._row_averager(problem)
        among_rest = spins.pairs_within(~given)
        for batch in pattern.batches():
            weights = shares[batch.rows]
            constants, fields = pattern.conditional.given(batch.states)
            found = average(fields, weights)
            tally.add(batch, constants, found.sums)
            means[given] += weights @ batch.states
            means[~given] += found.means
            values = np.empty((spins.size, len(weights)))
            values[given], values[~given] = batch.states.T, found.row_means.T
            sums = pair_sums(spins, values.T, weights)
            sums[among_rest] = found.products
            products += sums
    return Moments(tally.mean(), means, products)


_Plan = tuple[Pattern, RowProblem, Method]


def _planned(model: Canonical, cases: Cases, method: Method) -> Iterator[_Plan]:
    """Plans hold the couplings' values, so every step needs its own."""
    for group in cases.groups:
        pattern = replace(group, model=model)
        problem = pattern.problem()
        yield pattern, problem, row_solver(method, problem, moments=True)


def _summed(plans: list[_Plan], cases: Cases) -> _Tally:
    tally = _Tally(cases)
    for pattern, problem, solver in plans:
        summer = solver._row_summer(problem)
        for batch in pattern.batches():
            constants, fields = pattern.conditional.given(batch.states)
            tally.add(batch, constants, summer(fields))
    return tally
