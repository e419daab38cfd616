"""Move a boundary across rows, with either engine, and know beforehand what that costs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmnet.errors import ContractionError, CostError
from bmnet.network.fused import Edge, Fused, Rows, bond_limits
from bmnet.runtime.limits import MAX_SECONDS, describe_bytes, describe_time, memory_limit
from bmnet.runtime.progress import advance, first_use
from bmnet.sweep.ends import Ends

ENGINES = ("quimb", "compiled")
# An engine gets about this much work at a time, so that Ctrl-C is heard.
_CHUNK_SECONDS = 0.1
# Below this bond size, the wide bonds that joined ends leave would slow the sampler.
_JOINING_BOND = 8


@dataclass(frozen=True)
class Sweeper:
    """The options of a sweep."""

    max_bond: int
    engine: str = "compiled"
    backend: str | None = None

    def over(self, fused: Fused) -> "Sweep":
        return Sweep(self, fused)


class Sweep:
    """A sweeper on one grid."""

    def __init__(self, options: Sweeper, fused: Fused) -> None:
        self.options, self.fused = options, fused
        self._ends = Ends(fused.dims, fused.dims.max() > 2 and options.max_bond >= _JOINING_BOND)
        self._limits = bond_limits(self._ends.dims, fused.height, options.max_bond)

    def absorb(self, edge: Edge, xs: np.ndarray, downward: bool) -> Edge:
        """Absorb the rows ``xs``, in that order. Progress counts half the grid as 1."""
        step = max(1, min(int(_CHUNK_SECONDS * self.fused.height / self.seconds), 256))
        for start in range(0, len(xs), step):
            rows = self.fused.rows(xs[start : start + step], downward)
            edge = self.absorb_rows(edge, rows)
            advance(len(rows) / self.fused.middle)
        return edge

    def absorb_rows(self, edge: Edge, rows: Rows) -> Edge:
        ends, options = self._ends, self.options
        try:
            with first_use(f"the {options.engine} engine"):
                found = self._engine()(
                    ends.join(edge.sites), *ends.terms(rows), self._limits, options.backend
                )
        except np.linalg.LinAlgError as error:
            raise breakdown(f"failed ({error})", options.max_bond) from error
        log_scale = edge.log_scale + rows.log_scales.sum() + found.log_scale
        if not np.isfinite(log_scale):
            raise breakdown("left the range of a float", options.max_bond)
        return Edge(ends.split(found.sites), log_scale, edge.discarded + found.discarded)

    @cached_property
    def seconds(self) -> float:
        """The estimated time for all the rows on one core."""
        dims, left, right = self._ends.dims, self._bonds[:-1], self._bonds[1:]
        products = float(dims @ (left * right * (left + right)))
        factorings = float(np.sum(right**2 * (100 + right)))
        slowdown = 3 if self.fused.grid.spins.is_complex else 1
        if self.options.engine == "quimb":
            row = 8e-4 * len(dims) + slowdown * (3e-9 * products + 8e-9 * factorings)
        else:
            row = 4e-5 * len(dims) + slowdown * (9e-10 * products + 6e-9 * factorings)
        return self.fused.height * row

    @property
    def edge_bytes(self) -> float:
        entries = self._bonds[:-1] @ (self._ends.dims * self._bonds[1:])
        return self.fused.grid.couplings.itemsize * float(entries)

    def refuse_if_out_of_reach(self, stored_edges: int) -> None:
        # Both boundaries at doubled bonds, with LAPACK's work space and the sampler's.
        needed = self.edge_bytes * (24 + stored_edges) + 8 * 40 * self._bonds.max() ** 2
        if needed > memory_limit() or self.seconds > MAX_SECONDS:
            height, width = self.fused.layout.shape
            raise CostError(
                f"max_bond={self.options.max_bond} on a grid of {height} × {width} needs about "
                f"{describe_bytes(needed)} of memory and {describe_time(self.seconds)}; the "
                f"limits are {describe_bytes(memory_limit())} and {describe_time(MAX_SECONDS)}. "
                'Use a smaller max_bond, or method="auto" or "ais".'
            )

    @cached_property
    def _bonds(self) -> np.ndarray:
        """The bonds that a boundary reaches by the end of its way."""
        fused = self.fused
        rows = fused.height if fused.layout.wires.is_open.any() else fused.middle
        return bond_limits(self._ends.dims, rows, self.options.max_bond).astype(float)

    def _engine(self) -> Callable[..., Edge]:
        # Imported here because quimb and numba each take a while to load.
        if self.options.engine == "quimb":
            from bmnet.sweep import quimb_engine

            return quimb_engine.absorb
        from bmnet.sweep import compiled_engine

        return compiled_engine.absorb


def breakdown(what: str, max_bond: int) -> ContractionError:
    return ContractionError(
        f"The boundary contraction at max_bond={max_bond} {what}, so it gives no ln Z. Raise "
        'max_bond, keep precondition=True, or use method="auto", "exact" or "ais".'
    )
