"""Exact enumeration of the fewest spins that leave the others independent."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from bmnet.errors import CostError
from bmnet.estimate import Estimate
from bmnet.exact.enumeration import Enumeration
from bmnet.methods.base import Method, Moments, RowProblem, RowSummer, RowSums, Samples
from bmnet.model.spins import Spins, log_2cosh
from bmnet.network.structure import structure_of
from bmnet.runtime.limits import describe_time, power_of_two, seconds_limit
from bmnet.runtime.tasks import check_executor
from bmnet.sampling.draws import fill_in

# Measured on one core; only the order of magnitude matters.
_SECONDS_PER_STATE, _SECONDS_PER_FACTOR, _SECONDS_PER_PART = 2.5e-9, 6e-11, 1e-3
_SECONDS_PER_COMPLEX_FACTOR = 8e-8


@dataclass(frozen=True, kw_only=True)
class Enumerate(Method):
    """Sum over the states of some units, and over the others in closed form.

    Z = Σₛ exp(E(s)) Πⱼ 2 cosh(bⱼ + Wⱼ·s), where s covers the fewest units that leave the rest
    uncoupled: the smaller side of an RBM, or every other layer of a chain. Disconnected parts are
    summed apart. The result is exact, memory is constant, and all cores are used. A model that
    would take over three hours is refused, with its estimated cost.

    Args:
        executor: A ``concurrent.futures`` executor or a Dask client to run the blocks of states.

    Example:
        >>> from bmnet import RBM
        >>> RBM(784, 10, seed=0).estimate_log_z(method="enumerate").details["enumerated_units"]
        10
    """

    executor: Any = None

    _name = "enumerate"

    def __post_init__(self) -> None:
        check_executor(self.executor)

    def _estimate(self, spins: Spins) -> Estimate:
        value = self._row_summer(RowProblem(spins, np.zeros(spins.size, bool), 1))(
            spins.fields[None]
        )
        return self._exact(spins.pruned, spins.constant + value.values[0])

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        spins = problem.spins.pruned
        parts, alone = list(self._parts(spins)), structure_of(spins).degrees == 0
        return lambda fields: RowSums.exact(
            log_2cosh(fields[:, alone]).sum(axis=1)
            + sum(part.log_z(fields[:, members]) for members, part in parts)
        )

    def _moments(self, spins: Spins) -> Moments:
        means, products = np.tanh(spins.fields), np.zeros(len(spins.first))
        value = spins.constant + log_2cosh(spins.fields[structure_of(spins).degrees == 0]).sum()
        for members, part in self._parts(spins):
            log_z, means[members], products[members[spins.first]] = part.moments(
                spins.fields[members]
            )
            value += log_z
        return Moments(self._exact(spins, value), means, products)

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        spins, states = spins.pruned, np.zeros((count, spins.size), np.int8)
        for members, part in self._parts(spins):
            states[:, members] = part.draw(spins.fields[members], count, rng)
        return Samples(fill_in(spins, ~structure_of(spins).independent, states, rng))

    def _parts(self, spins: Spins) -> Iterator[tuple[np.ndarray, Enumeration]]:
        structure = structure_of(spins)
        seconds, limit = enumeration_seconds(spins), seconds_limit(self.executor)
        if seconds > limit:
            raise CostError(
                f"Enumeration is out of reach: it needs 2^{_part_sizes(spins)[0].max()} states "
                f"and an estimated {describe_time(seconds)}; the limit is {describe_time(limit)}. "
                'Use method="auto", method="ais" or a boundary contraction with max_bond=.'
            )
        for component in np.unique(structure.component[structure.degrees > 0]):
            members = structure.component == component
            part = spins if members.all() else spins.subsystem(members)
            yield members, Enumeration(part, structure.independent[members], self.executor)

    def _exact(self, spins: Spins, value: Any) -> Estimate:
        return self._record(value, 0, enumerated_units=int(_part_sizes(spins)[0].max()))


def enumeration_seconds(spins: Spins) -> float:
    """Estimate the time for ln Z on one core."""
    per_factor = _SECONDS_PER_COMPLEX_FACTOR if spins.is_complex else _SECONDS_PER_FACTOR
    if not spins.is_complex and np.abs(spins.couplings).mean() > 8:
        per_factor *= 50  # few spins fit in the tables, so the vector lanes stay empty
    return sum(
        _SECONDS_PER_PART + power_of_two(listed) * (_SECONDS_PER_STATE + summed * per_factor)
        for listed, summed in zip(*_part_sizes(spins), strict=True)
        if listed
    )


def _part_sizes(spins: Spins) -> tuple[np.ndarray, np.ndarray]:
    """How many spins each component enumerates, and how many it sums out."""
    structure = structure_of(spins)
    summed = np.bincount(structure.component, structure.independent).astype(int)
    return np.bincount(structure.component) - summed, summed
