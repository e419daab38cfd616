"""Enumerate a few spins for all data rows at once, and sum the others in closed form.

Given a row, a small deep machine has few states to list. A contraction would carry a whole layer's
states for each row, and ``Enumerate`` would set itself up anew for each.
"""

from dataclasses import dataclass

import numpy as np

from bmnet.methods.base import Method, RowAverager, RowMoments, RowProblem, RowSummer, RowSums
from bmnet.model.spins import Spins, spin_table
from bmnet.network.structure import structure_of
from bmnet.runtime.progress import advance

_ROW_ENTRIES, _CHUNK_ENTRIES = 2**15, 2**15
# A product of this many factors, each at most 2, is still a float.
_MOST_SPINS = 1000


def is_short(spins: Spins) -> bool:
    listed = int((~structure_of(spins).independent).sum())
    small = spins.size <= _MOST_SPINS and spins.size * 2**listed <= _ROW_ENTRIES
    return small and not spins.is_complex


@dataclass(frozen=True)
class Listing(Method):
    """Only for rows of data, so it has only those hooks, and no user can name it."""

    _name = "enumerate"

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        states = _States(problem.spins)
        return lambda fields: RowSums.exact(
            np.concatenate([states.weigh(fields[part])[0] for part in states.chunks(len(fields))])
        )

    def _row_averager(self, problem: RowProblem) -> RowAverager:
        return _States(problem.spins).average


class _States:
    """The states of the listed spins. Each coupled pair has at least one listed end."""

    def __init__(self, spins: Spins) -> None:
        self._spins, independent = spins, structure_of(spins).independent
        self._listed, self._summed = np.flatnonzero(~independent), np.flatnonzero(independent)
        self._table = spin_table(len(self._listed))
        pulls = self._table @ spins.matrix[self._listed].toarray()
        self._own = (pulls[:, self._listed] * self._table).sum(axis=1) / 2
        self._pulls = pulls.T[self._summed]

    def chunks(self, rows: int) -> list[slice]:
        step = max(_CHUNK_ENTRIES // (len(self._table) * self._spins.size), 1)
        return [slice(start, start + step) for start in range(0, rows, step)]

    def weigh(self, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """ln Z (rows,), P (rows, states), and the other spins' means (summed, rows, states)."""
        advance()
        felt = fields.T[self._summed, :, None] + self._pulls[:, None]
        # 2 cosh x = exp|x| (1 + exp(-2|x|)): one exponential serves it and tanh x.
        sizes = np.abs(felt)
        factors = 1 + np.exp(-2 * sizes)
        logs = self._own + fields[:, self._listed] @ self._table.T
        logs += sizes.sum(axis=0) + np.log(factors.prod(axis=0))
        top = logs.max(axis=1)
        p = np.exp(logs - top[:, None])
        total = p.sum(axis=1)
        return top + np.log(total), p / total[:, None], np.copysign(2 / factors - 1, felt)

    def average(self, fields: np.ndarray, weights: np.ndarray) -> RowMoments:
        spins, listed, summed = self._spins, self._listed, self._summed
        log_z, means = np.empty(len(fields)), np.empty(fields.shape)
        # Each state's share of the weighted sum of every spin.
        by_state = np.zeros((len(self._table), spins.size))
        for part in self.chunks(len(fields)):
            log_z[part], p, shares = self.weigh(fields[part])
            shares *= p
            means[part, listed], means[part, summed] = p @ self._table, shares.sum(axis=2).T
            by_state[:, listed] += (weights[part] @ p)[:, None] * self._table
            by_state[:, summed] += (weights[part] @ shares).T
        moments, place = self._table.T @ by_state, np.full(spins.size, -1)
        place[listed] = np.arange(len(listed))
        pair = np.array([spins.first, spins.second])
        one, other = np.where(place[spins.first] >= 0, pair, pair[::-1])
        return RowMoments(RowSums.exact(log_z), means, weights @ means, moments[place[one], other])
