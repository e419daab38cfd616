"""Means and correlations, from the two boundaries on either side of each row.

Each boundary goes on past the middle, and meets the ones that the other left behind.
"""

from collections.abc import Iterator

import numpy as np

from bmnet.methods.boundary.contraction import Contraction, Half, threads
from bmnet.methods.boundary.mps import BoundaryMPS
from bmnet.methods.boundary.sweep import Sweep, breakdown
from bmnet.network.rows import Rows
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks

_STORAGE_BYTES = 2**29


def saving_interval(sweep: Sweep) -> int:
    """Save every boundary if they fit; otherwise few, and make those between them again."""
    fits = sweep.boundary_bytes * sweep.fused.height <= _STORAGE_BYTES
    return 1 if fits else int(sweep.fused.height**0.5) + 1


def row_moments(contraction: Contraction) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the spins' means, the pairs' products, and how far the rows disagree on a mean."""
    fused, top, bottom = contraction.fused, contraction.top, contraction.bottom
    layout, wires = fused.layout, fused.layout.wires
    # tables[x, r, y, s] is the probability that row x has the value r and site y the state s.
    tables = np.zeros((fused.height, 2, len(fused.dims), fused.dims.max()))
    meetings = [(top, bottom), (bottom, top)]
    found = map_tasks(
        _meet,
        contraction,
        meetings,
        label="Marginals",
        max_threads=threads(contraction.sweep),
    )
    for (_, other), part in zip(meetings, found, strict=True):
        for x, table in zip(other.xs[::-1], part, strict=True):
            tables[x] = table
    by_slot = np.concatenate(
        [tables[:, :, y, : len(states)] @ states for y, states in enumerate(fused.tables)], axis=2
    )
    live = layout.column_at >= 0
    columns, opinions = layout.column_at[live], by_slot.sum(axis=1)[live]
    size = len(wires.is_column)
    means = np.bincount(columns, opinions, size) / np.maximum(np.bincount(columns, None, size), 1)
    disagreement = float(np.abs(opinions - means[columns]).max())
    untied = layout.tie < 0
    means[layout.rows[untied]] = (tables[:, 0, 0] - tables[:, 1, 0]).sum(axis=1)[untied]
    products = by_slot[:, 0] - by_slot[:, 1]
    return means, products[layout.x[wires.pair_row], layout.slot[wires.pair_column]], disagreement


def _meet(contraction: Contraction, halves: tuple[Half, Half]) -> list[np.ndarray]:
    fused, sweep, (moving, other) = contraction.fused, contraction.sweep, halves
    rows = fused.rows(other.xs[::-1], moving.downward)
    boundary, tables = moving.boundary, []
    for i, opposite in enumerate(_retrace(contraction, other)):
        if i > 0:
            boundary = sweep.absorb_rows(boundary, rows[i - 1 : i])
        tables.append(_sandwich(boundary, rows[i : i + 1], opposite, sweep.options.max_bond))
        advance(1 / len(rows))
    return tables


def _retrace(contraction: Contraction, half: Half) -> Iterator[BoundaryMPS]:
    """Yield the boundary before each of a half's rows, from the middle outward."""
    stop = len(half.xs)
    for start in sorted(half.saved, reverse=True):
        boundaries = [half.saved[start]]
        for i in range(start, stop - 1):
            row = contraction.fused.rows(half.xs[i : i + 1], half.downward)
            boundaries.append(contraction.sweep.absorb_rows(boundaries[-1], row))
        yield from boundaries[::-1]
        stop = start


def _sandwich(upper: BoundaryMPS, row: Rows, lower: BoundaryMPS, max_bond: int) -> np.ndarray:
    terms = row.terms[0]
    pairs = list(zip(upper.sites, lower.sites, strict=True))
    right, beyond = np.ones((2, 1, 1)), []
    for y in range(len(pairs) - 1, -1, -1):
        a, b = pairs[y]
        # (term, upper left, s, lower right)
        half = (a.reshape(-1, a.shape[2]) @ right).reshape(2, len(a), a.shape[1], -1)
        half *= terms[:, y, None, : a.shape[1], None]
        beyond.append(half)
        if y == 0:
            break
        right = half.reshape(2, len(a), -1) @ b.reshape(len(b), -1).T
        right /= np.abs(right).max() or 1.0
    table = np.zeros(terms.shape)
    left = np.ones((2, 1, 1))
    for y, (a, b) in enumerate(pairs):
        half = (left @ b.reshape(len(b), -1)).reshape(2, len(a), a.shape[1], -1)
        table[:, y, : a.shape[1]] = np.einsum("kasb,kasb->ks", half, beyond.pop())
        if not beyond:
            break
        half *= terms[:, y, None, : a.shape[1], None]
        left = a.reshape(-1, a.shape[2]).T @ half.reshape(2, -1, b.shape[2])
        left /= np.abs(left).max() or 1.0
    totals = table.sum(axis=(0, 2))
    if not (totals > 0).all():
        raise breakdown("is not positive at one of the rows", max_bond)
    return table / totals[:, None]
