"""The numbers in the cells of a grid: a sparse matrix product operator for each step.

A cell's entry is exp(fields·s + Σ couplings s s') for a state s of its spins, summed over those
whose wires stay inside it. Operators are built in chunks as they are needed, so that a long grid
never holds them all.
"""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from itertools import pairwise

import numpy as np
from scipy import sparse

from bmnet.core.spins import spin_table
from bmnet.network.cells import DOWN, LEFT, RIGHT, UP, Cells
from bmnet.network.grid import Grid

_CHUNK_ENTRIES, _KEPT_CHUNKS = 2**17, 16
_table = cache(spin_table)


@dataclass(frozen=True)
class Operator:
    """The cells of one step, met from the side ``near``, which is UP or DOWN.

    Attributes:
        shapes: (cells, 4), the sizes of the indices (left, up, down, right).
        entries, pattern_starts: As in ``Cells``.
        values: The cells' numbers end to end, split at ``value_starts``; times exp(log_scale).
        matrices: A store for the patterns of ``matrix``, which all steps share.
    """

    near: int
    shapes: np.ndarray
    entries: np.ndarray
    pattern_starts: np.ndarray
    values: np.ndarray
    value_starts: np.ndarray
    log_scale: float
    matrices: dict[tuple, sparse.coo_array]

    @property
    def far(self) -> int:
        return UP + DOWN - self.near

    def cell(self, y: int) -> tuple[list[int], list[np.ndarray], np.ndarray]:
        """A cell's shape and indices, each as (left, near, far, right), and its values."""
        sides, shape = (LEFT, self.near, self.far, RIGHT), self.shapes[y].tolist()
        values = self.values[self.value_starts[y] : self.value_starts[y + 1]]
        indices = self.entries[:, self.pattern_starts[y] : self.pattern_starts[y] + len(values)]
        return [shape[side] for side in sides], [indices[side] for side in sides], values

    def matrix(self, y: int, rows: tuple[int, ...], columns: tuple[int, ...]) -> sparse.coo_array:
        """A cell as a matrix, with these of its sides fused into the rows and into the columns."""
        key = self.pattern_starts[y], rows, columns
        values = self.values[self.value_starts[y] : self.value_starts[y + 1]]
        if key not in self.matrices:
            indices = self.entries[:, key[0] : key[0] + len(values)]
            sizes = [self.shapes[y, list(sides)] for sides in (rows, columns)]
            places = [
                np.ravel_multi_index(tuple(indices[list(sides)]), size)
                for sides, size in zip((rows, columns), sizes, strict=True)
            ]
            shape = [size.prod() for size in sizes]
            self.matrices[key] = sparse.coo_array((np.ones(len(values)), places), shape)
        matrix = copy.copy(self.matrices[key])  # far faster than SciPy's checks of a new one
        matrix.data = values
        return matrix


class Operators:
    """The operators of a grid, on the cells of its layout."""

    def __init__(self, grid: Grid, cells: Cells) -> None:
        self.grid, self.cells = grid, cells
        self._fields = _member_fields(grid, cells)
        chunk = cells.entry_starts[cells.step_starts[:-1]] // _CHUNK_ENTRIES
        _, firsts, self._chunk_of = np.unique(chunk, return_index=True, return_inverse=True)
        self.chunks = [range(a, b) for a, b in pairwise([*firsts.tolist(), cells.steps])]
        self._matrices: dict[tuple, sparse.coo_array] = {}
        self._built: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def chunk_of(self, step: int) -> range:
        return self.chunks[self._chunk_of[step]]

    def of_step(self, step: int, near: int) -> Operator:
        cells, number = self.cells, self._chunk_of[step]
        built = self._built.get(number)
        if built is None:
            if len(self._built) >= _KEPT_CHUNKS:
                self._built = {}
            built = self._built[number] = self._build(self.chunks[number])
        first = self.chunks[number].start
        low, high = cells.step_starts[step], cells.step_starts[step + 1]
        return Operator(
            near,
            cells.shapes[low:high],
            cells.entries,
            cells.pattern_starts[low:high],
            built[0],
            cells.entry_starts[low : high + 1] - cells.entry_starts[cells.step_starts[first]],
            built[1][step - first],
            self._matrices,
        )

    def moments(
        self, steps: range, shares: np.ndarray, into: tuple[np.ndarray, np.ndarray]
    ) -> None:
        """From the probabilities of these steps' entries, set their means and products."""
        means, products = into
        for group in self._groups(steps):
            logs = group.logs.reshape(*group.places.shape, -1)
            p = np.exp(logs - logs.max(axis=2, keepdims=True))
            p *= shares[group.places][:, :, None] / p.sum(axis=2, keepdims=True)
            p, (slow, fast) = p.reshape(group.logs.shape), group.tables
            by_slow, by_fast, across = p.sum(axis=2), p.sum(axis=1), slow.T @ p @ fast
            means[group.members] = np.hstack([by_slow @ slow, by_fast @ fast])
            second = np.block(
                [
                    [(slow.T * by_slow[:, None]) @ slow, across],
                    [across.swapaxes(1, 2), (fast.T * by_fast[:, None]) @ fast],
                ]
            )
            products[group.pairs] = second[group.pair_places]

    def _build(self, steps: range) -> tuple[np.ndarray, np.ndarray]:
        """The values of these steps' cells, and the ln scale taken out of each step."""
        cells = self.cells
        ends = cells.entry_starts[cells.step_starts[[steps.start, steps.stop]]]
        values, log_scales = np.empty(ends[1] - ends[0], self._fields.dtype), np.zeros(len(steps))
        for group in self._groups(steps):
            logs = group.logs.reshape(*group.places.shape, -1)
            peaks = logs.real.max(axis=(1, 2))
            logs -= peaks[:, None, None]
            values[group.places] = np.einsum("cei->ce", np.exp(logs, out=logs))
            log_scales += np.bincount(
                cells.step_of_cell[group.cells] - steps.start, peaks, len(steps)
            )
        return values, log_scales

    def _groups(self, steps: range) -> Iterator["_Group"]:
        """The cells of these steps, with those of one size taken together."""
        cells, members = self.cells, self.cells.members
        low, high = cells.step_starts[[steps.start, steps.stop]]
        counts = np.diff(members.starts[low : high + 1])
        sizes = np.diff(cells.entry_starts[low : high + 1])
        kinds, kind = np.unique(sizes * 64 + counts, return_inverse=True)
        order, pair_starts = cells.pairs_by_cell
        pairs = order[pair_starts[low] : pair_starts[high]]
        pair_cell = members.cell[cells.pair_members[0, pairs]]
        for number, code in enumerate(kinds.tolist()):
            (size, count), own = divmod(code, 64), low + np.flatnonzero(kind == number)
            inside = kind[pair_cell - low] == number
            ends = cells.pair_members[:, pairs[inside]] - members.starts[pair_cell[inside]]
            pair_places = (np.searchsorted(own, pair_cell[inside]), *np.sort(ends, axis=0))
            couplings = np.zeros((len(own), count, count), self._fields.dtype)
            couplings[pair_places] = self.grid.spins.couplings[pairs[inside]]
            spins = members.starts[own, None] + np.arange(count)
            tables = _table(count // 2), _table(count - count // 2)
            logs = _log_weights(self._fields[spins], couplings, *tables)
            places = (cells.entry_starts[own, None] - cells.entry_starts[low]) + np.arange(size)
            yield _Group(own, spins, places, pairs[inside], pair_places, tables, logs)


@dataclass(frozen=True)
class _Group:
    """Cells with equally many spins and entries. A state is a row of each of the two ``tables``.

    Attributes:
        members: (cells, spins).
        places: (cells, entries), counted from the first entry of the steps.
        pair_places: For each of the ``pairs``, its cell and its two spins within the group.
        logs: (cells, states of the slower half of the spins, states of the faster half).
    """

    cells: np.ndarray
    members: np.ndarray
    places: np.ndarray
    pairs: np.ndarray
    pair_places: tuple[np.ndarray, ...]
    tables: tuple[np.ndarray, np.ndarray]
    logs: np.ndarray


def _log_weights(
    fields: np.ndarray, couplings: np.ndarray, slow: np.ndarray, fast: np.ndarray
) -> np.ndarray:
    def own(table: np.ndarray, part: slice) -> np.ndarray:
        return ((table @ couplings[:, part, part] + fields[:, None, part]) * table).sum(axis=2)

    first, second = slice(slow.shape[1]), slice(slow.shape[1], None)
    logs = slow @ couplings[:, first, second] @ fast.T
    logs += own(slow, first)[:, :, None]
    logs += own(fast, second)[:, None]
    return logs


def _member_fields(grid: Grid, cells: Cells) -> np.ndarray:
    """The field on each member: the grid's on the columns, and each row's spread along it.

    A row's two values can differ by hundreds of nats in one cell, and by the opposite in the next.
    So its field is spread to make that difference the same in all its cells, against underflow.
    """
    layout, members, spins = grid.layout, cells.members, grid.spins
    band = np.full(cells.steps, -1)
    band[cells.step_of_band] = np.arange(layout.bands)
    fields, own = np.zeros(len(members.cell), spins.fields.dtype), cells.column_members
    bands = band[cells.step_of_cell[members.cell[own]]]
    fields[own] = np.where(bands < 0, 0, grid.fields[bands, layout.slot[members.spin[own]]])

    on_row, on_column = cells.pair_members
    pull, couplings = fields[on_column].real, spins.couplings.real
    leaning = (np.abs(pull + couplings) - np.abs(pull - couplings)) / 2
    own, row = cells.row_members, members.spin[cells.row_members]
    leaning = (fields.real + np.bincount(on_row, leaning, len(fields)))[own]
    totals = np.bincount(row, leaning, spins.size) + np.where(layout.slot < 0, spins.fields, 0)
    fields[own] += totals[row] / np.bincount(row)[row] - leaning
    return fields
