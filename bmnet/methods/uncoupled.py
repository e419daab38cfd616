"""The closed form for spins with no couplings, which stands in for whatever method was named."""

from dataclasses import dataclass

import numpy as np

from bmnet.estimate import Estimate
from bmnet.methods.base import (
    Method,
    Moments,
    RowAverager,
    RowMoments,
    RowProblem,
    RowSummer,
    RowSums,
    Samples,
)
from bmnet.model.spins import Spins, log_2cosh
from bmnet.sampling.draws import fill_in, pair_sums


@dataclass(frozen=True)
class Uncoupled(Method):
    """Z = exp(constant) Π 2 cosh(field)."""

    _name = "exact"

    def _estimate(self, spins: Spins) -> Estimate:
        return self._record(spins.constant + log_2cosh(spins.fields).sum(), 0, closed_form=True)

    def _moments(self, spins: Spins) -> Moments:
        means = np.tanh(spins.fields)
        return Moments(self._estimate(spins), means, means[spins.first] * means[spins.second])

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        states = np.zeros((count, spins.size), np.int8)
        return Samples(fill_in(spins, np.zeros(spins.size, bool), states, rng))

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        return _sums

    def _row_averager(self, problem: RowProblem) -> RowAverager:
        def average(fields: np.ndarray, weights: np.ndarray) -> RowMoments:
            means = np.tanh(fields)
            return RowMoments(
                _sums(fields), means, weights @ means, pair_sums(problem.spins, means, weights)
            )

        return average


def _sums(fields: np.ndarray) -> RowSums:
    return RowSums.exact(log_2cosh(fields).sum(axis=1))


def unless_uncoupled(method: Method, spins: Spins) -> Method:
    return method if spins.couplings.any() else Uncoupled()
