"""Disconnected parts of a system, each solved by itself: Z is the product of theirs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bmnet.core.estimate import LogZ, Verdict
from bmnet.core.solver import CaseByCase, Moments, Samples, Solver, System
from bmnet.core.spins import Spins
from bmnet.diagnostics.cancellation import checked_log_z


@dataclass(frozen=True)
class Part:
    """Some components of a system, by their numbers, and what solves them."""

    components: np.ndarray
    prepare: Callable[[System], Solver]


def solver_by_parts(system: System, component: np.ndarray, parts: list[Part]) -> Solver:
    """``component`` is by spin. The last part gives its name and its details to the whole."""
    each = _Parts(system, component, parts)
    return CaseByCase(system, each.log_z, each.moments, each.sample)


@dataclass(frozen=True)
class _Parts:
    system: System
    component: np.ndarray
    parts: list[Part]

    def _masks(self) -> Iterator[tuple[np.ndarray, Callable[[System], Solver]]]:
        return ((np.isin(self.component, part.components), part.prepare) for part in self.parts)

    def log_z(self, spins: Spins) -> LogZ:
        total = LogZ.exact(np.array([spins.constant]), "")
        for mask, prepare in self._masks():
            part = self._part(spins, mask, total.values.item())
            total = _including(checked_log_z(part.spins, prepare(part), part.fields), total)
        return total

    def moments(self, spins: Spins) -> Moments:
        total, error = LogZ.exact(np.array([spins.constant]), ""), 0.0
        means, products = np.empty(spins.size), np.empty(len(spins.first))
        for mask, prepare in self._masks():
            part = self._part(spins, mask, total.values.item())
            found = prepare(part).moments(part.fields, np.ones(1))
            total, error = _including(found.log_z, total), np.maximum(error, found.error)
            means[mask], products[spins.pairs_within(mask)] = found.means, found.products
        return Moments.of(total, means, products, float(error))

    def sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        states, total = np.empty((count, spins.size), np.int8), None
        for mask, prepare in self._masks():
            part = self._part(spins, mask, 0.0)
            (found,) = prepare(part).sample(part.fields, count, rng)
            states[:, mask] = found.states
            total = (
                _including(found.log_z, total) if found.log_z and total else found.log_z or total
            )
        return Samples(states, total)

    def _part(self, spins: Spins, mask: np.ndarray, constant: complex) -> System:
        """ln Z of the parts before this one goes in as its constant."""
        read_data = self.system.read_data
        return System(
            replace(spins.subsystem(mask), constant=constant),
            read_data=read_data and (lambda data: read_data(data)[:, mask]),
        )


def _including(part: LogZ, before: LogZ) -> LogZ:
    """Parts share their seeds, and may be copies of each other, so their errors add up."""
    verdict = Verdict(part.error + before.error, before.doubts or part.doubts)
    return replace(part.with_verdict(verdict), effective=min(part.effective, before.effective))
