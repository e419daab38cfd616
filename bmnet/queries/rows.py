"""Go through a data table in batches, with the rows that miss the same units taken together."""

from array import array
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmnet.methods.base import RowProblem
from bmnet.model.canonical import Canonical
from bmnet.model.spins import Conditional, Spins

# A batch of this many entries stays in the cache.
_BATCH_ENTRIES, _LEAST_ROWS, _MOST_ROWS = 2**18, 64, 1024


@dataclass(frozen=True)
class Batch:
    """Row numbers, their ±1 values on the given spins, and which rows agree with the clamps."""

    rows: np.ndarray
    states: np.ndarray
    possible: np.ndarray


@dataclass(frozen=True)
class Pattern:
    """The rows of a table in which the same visible units are present."""

    model: Canonical
    table: np.ndarray
    rows: np.ndarray
    present: np.ndarray

    @cached_property
    def given(self) -> np.ndarray:
        """Mask the spins that these rows fix."""
        given = np.zeros(len(self.model.visible), bool)
        given[self.model.visible] = self.present
        return given[self.model.free]

    @cached_property
    def conditional(self) -> Conditional:
        return Conditional(self.model.spins, self.given)

    @property
    def rest(self) -> Spins:
        return self.conditional.rest

    def problem(self) -> RowProblem:
        varying = (self.model.spins.adjacency @ self.given > 0)[~self.given]
        typical = self.rest
        if len(typical.first):
            typical = typical.with_fields(
                self.conditional.given(next(self.batches()).states)[1].mean(axis=0)
            )
        return RowProblem(typical, varying, len(self.rows), len(self.rows) / len(self.table))

    def batches(self) -> Iterator[Batch]:
        clamps = self.model.clamps[self.model.visible]
        used, clamped = self.present & (clamps == 0), np.flatnonzero(clamps)
        step = batch_rows(len(self.model.visible))
        for start in range(0, len(self.rows), step):
            rows = self.rows[start : start + step]
            signs = self.model.data_signs(self.table[rows])
            possible = (signs[:, clamped] * clamps[clamped] >= 0).all(axis=1)
            yield Batch(rows, (signs if used.all() else signs[:, used]).astype(float), possible)


def batch_rows(width: int) -> int:
    return min(max(_BATCH_ENTRIES // width, _LEAST_ROWS), _MOST_ROWS)


def patterns(model: Canonical, table: np.ndarray) -> Iterator[Pattern]:
    """Check every value now, so that bad data fails before any long computation."""
    width, step = table.shape[1], batch_rows(table.shape[1])
    incomplete: dict[bytes, array[int]] = defaultdict(lambda: array("q"))
    complete = np.ones(len(table), bool)
    for start in range(0, len(table), step):
        signs = model.data_signs(table[start : start + step])
        if signs.all():
            continue
        keys = np.packbits(signs != 0, axis=1)
        for row in np.flatnonzero(~signs.all(axis=1)).tolist():
            incomplete[keys[row].tobytes()].append(start + row)
            complete[start + row] = False

    def each() -> Iterator[Pattern]:
        if complete.any():
            yield Pattern(model, table, np.flatnonzero(complete), np.ones(width, bool))
        for key, rows in incomplete.items():
            present = np.unpackbits(np.frombuffer(key, np.uint8), count=width).astype(bool)
            yield Pattern(model, table, np.asarray(rows), present)

    return each()
