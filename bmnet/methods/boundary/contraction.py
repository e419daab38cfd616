"""Sweep a boundary MPS from the top and one from the bottom, and join them in the middle.

With T the boundary of the rows above the middle cut, and B that of the rows below, Z ≈ ⟨T|B⟩. The
bracket sums over the columns that cross the cut (Li, Pan, Zhou and Zhang 2021).
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, permutations

import numpy as np

from bmnet.core.spins import Spins
from bmnet.errors import ContractionError
from bmnet.methods.boundary.mps import BoundaryMPS, blank_boundary, overlaps
from bmnet.methods.boundary.sweep import Sweep
from bmnet.network.grid import fill_grid
from bmnet.network.layout import Layout
from bmnet.network.rows import SLOTS_PER_SITE, Fused
from bmnet.runtime.progress import advance, tracking
from bmnet.runtime.tasks import map_tasks

# Below this, starting a thread costs more than it saves.
_THREADED_SECONDS = 0.012


@dataclass(frozen=True)
class Half:
    """The boundary MPSs met while absorbing rows from one side.

    Attributes:
        xs: The rows that it absorbed, in order.
        saved: The boundary as it was before ``xs[i]``, for some i.
    """

    downward: bool
    xs: np.ndarray
    saved: dict[int, BoundaryMPS]
    boundary: BoundaryMPS


@dataclass(frozen=True)
class Contraction:
    sweep: Sweep
    top: Half
    bottom: Half

    @property
    def fused(self) -> Fused:
        return self.sweep.fused

    @property
    def discarded(self) -> float:
        """The relative squared norm that each truncation dropped, summed."""
        return float(self.top.boundary.discarded + self.bottom.boundary.discarded)

    @property
    def log_value(self) -> complex:
        """ln of the contracted network. The imaginary part is π where a real one is negative."""
        idle_slots = int((~self.fused.crossing(self.fused.middle)).sum())
        scales = (
            self.top.boundary.log_scale + self.bottom.boundary.log_scale - idle_slots * np.log(2)
        )
        overlap, log_scale = self._overlaps[0][0].item(), self._overlaps[1]
        if overlap == 0:
            return complex(-np.inf)
        return complex(
            self.fused.grid.spins.constant + scales + log_scale + np.log(complex(overlap))
        )

    @property
    def right_overlaps(self) -> list[np.ndarray]:
        """For each y, the two boundaries joined from site y on, up to a factor."""
        return self._overlaps[0]

    @cached_property
    def _overlaps(self) -> tuple[list[np.ndarray], float]:
        return overlaps(self.top.boundary.sites, self.bottom.boundary.sites)


def one_sided_spread(contraction: Contraction) -> float:
    """How far ln |Z| moves when either boundary goes on alone to the far side."""
    fused, blank = contraction.fused, blank_boundary(contraction.fused)
    values = [contraction.log_value.real - fused.grid.spins.constant.real]
    for half, other in permutations((contraction.top, contraction.bottom)):
        try:
            with tracking("Contracting", math.inf):
                boundary = contraction.sweep.absorb(half.boundary, other.xs[::-1], half.downward)
        except ContractionError:
            return math.inf
        joined, log_scale = overlaps(boundary.sites, blank.sites)
        # Every column has ended, so the boundary is a constant, which this averages.
        log_scale += boundary.log_scale - blank.log_scale
        values.append(log_scale if joined[0].any() else -math.inf)
    return float(np.ptp(values)) if np.isfinite(values).all() else math.inf


def fuse(spins: Spins, layout: Layout) -> Fused:
    """The published algorithm has a slot to a site."""
    return Fused(fill_grid(spins, layout), SLOTS_PER_SITE if layout.preconditioned else 1)


def contract(sweep: Sweep, *, save_every: int | None = None) -> Contraction:
    """Boundaries are saved wherever a column ends, for the sampler, and every so many rows."""
    fused = sweep.fused
    rows = np.arange(fused.height)
    journeys = []
    for downward, xs in ((True, rows[: fused.middle]), (False, rows[fused.middle :][::-1])):
        stops = fused.ending(xs, downward).sum(axis=1)
        if save_every:
            stops[::save_every] = 1
        journeys.append((downward, xs, np.flatnonzero(stops).tolist()))
    sweep.refuse_if_out_of_reach(sum(len(stops) for _, _, stops in journeys))
    halves = map_tasks(_travel, sweep, journeys, label="Contracting", max_threads=threads(sweep))
    return Contraction(sweep, *halves)


def threads(sweep: Sweep) -> int:
    """quimb holds the interpreter lock, so only the compiled engine gains from a second thread."""
    return 2 if sweep.options.engine == "compiled" and sweep.seconds > _THREADED_SECONDS else 1


def _travel(sweep: Sweep, journey: tuple[bool, np.ndarray, list[int]]) -> Half:
    downward, xs, stops = journey
    boundary, saved = blank_boundary(sweep.fused), {}
    if 0 < len(xs) == len(stops):
        # Every boundary is saved, and rows are much cheaper to build together than one by one.
        rows = sweep.fused.rows(xs, downward)
        for i in stops:
            saved[i], boundary = boundary, sweep.absorb_rows(boundary, rows[i : i + 1])
            advance(1 / len(xs))
        return Half(downward, xs, saved, boundary)
    for start, stop in pairwise([0, *stops, len(xs)]):
        boundary = sweep.absorb(boundary, xs[start:stop], downward)
        if stop < len(xs):
            saved[stop] = boundary
    return Half(downward, xs, saved, boundary)
