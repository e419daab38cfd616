"""Move a boundary across rows, with either engine, and know beforehand what that costs."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bmnet.errors import ContractionError, CostError
from bmnet.network.fused import Edge, Fused, Rows, bond_limits
from bmnet.runtime.limits import MAX_SECONDS, describe_bytes, describe_time, memory_limit
from bmnet.runtime.progress import advance

ENGINES = ("quimb", "compiled")
# An engine gets about this much work at a time, so that Ctrl-C is heard.
_CHUNK_SECONDS = 0.05


@dataclass(frozen=True)
class Sweeper:
    """The options of a sweep."""

    max_bond: int
    engine: str = "compiled"
    backend: str | None = None

    def absorb(self, fused: Fused, edge: Edge, xs: np.ndarray, downward: bool) -> Edge:
        """Absorb the rows ``xs``, in that order. Progress counts half the grid as 1."""
        limits = bond_limits(fused.dims, fused.height, self.max_bond)
        step = max(1, min(int(_CHUNK_SECONDS / self._row_seconds(fused, limits)), 256))
        for start in range(0, len(xs), step):
            rows = fused.rows(xs[start : start + step], downward)
            edge = self.absorb_rows(edge, rows, limits)
            advance(len(rows) / fused.middle)
        return edge

    def absorb_rows(self, edge: Edge, rows: Rows, limits: np.ndarray) -> Edge:
        try:
            edge = self._engine()(edge, rows, limits, self.backend)
        except np.linalg.LinAlgError as error:
            raise breakdown(f"failed ({error})", self.max_bond) from error
        if not np.isfinite(edge.log_scale):
            raise breakdown("left the range of a float", self.max_bond)
        return edge

    def seconds(self, fused: Fused) -> float:
        """Estimate the time for all the rows on one core."""
        return fused.height * self._row_seconds(fused, self._reached(fused))

    def edge_bytes(self, fused: Fused) -> float:
        bonds = self._reached(fused).astype(float)
        return fused.grid.couplings.itemsize * float(bonds[:-1] @ (fused.dims * bonds[1:]))

    def refuse_if_out_of_reach(self, fused: Fused, stored_edges: int) -> None:
        # Both boundaries at doubled bonds, with LAPACK's work space and the sampler's.
        widest = float(self._reached(fused).max())
        needed = self.edge_bytes(fused) * (24 + stored_edges) + 8 * 40 * widest**2
        if needed > memory_limit() or self.seconds(fused) > MAX_SECONDS:
            height, width = fused.layout.shape
            raise CostError(
                f"max_bond={self.max_bond} on a grid of {height} × {width} needs about "
                f"{describe_bytes(needed)} of memory and {describe_time(self.seconds(fused))}; the "
                f"limits are {describe_bytes(memory_limit())} and {describe_time(MAX_SECONDS)}. "
                'Use a smaller max_bond, or method="auto" or "ais".'
            )

    def _reached(self, fused: Fused) -> np.ndarray:
        rows = fused.height if fused.layout.wires.is_open.any() else fused.middle
        return bond_limits(fused.dims, rows, self.max_bond)

    def _row_seconds(self, fused: Fused, limits: np.ndarray) -> float:
        left, right = limits[:-1].astype(float), limits[1:].astype(float)
        products = float(fused.dims @ (left * right * (left + right)))
        factorings = float(np.sum(right**2 * (100 + right)))
        slowdown = 3 if fused.grid.spins.is_complex else 1
        if self.engine == "quimb":
            return 4e-4 * len(fused.dims) + slowdown * (1.5e-9 * products + 4e-9 * factorings)
        return 1e-5 * len(fused.dims) + slowdown * (3e-10 * products + 2e-9 * factorings)

    def _engine(self) -> Callable[[Edge, Rows, np.ndarray, str | None], Edge]:
        # Imported here because quimb and numba each take a while to load.
        if self.engine == "quimb":
            from bmnet.sweep import quimb_engine

            return quimb_engine.absorb
        from bmnet.sweep import compiled_engine

        return compiled_engine.absorb


def breakdown(what: str, max_bond: int) -> ContractionError:
    return ContractionError(
        f"The boundary contraction at max_bond={max_bond} {what}, so it gives no ln Z. Raise "
        'max_bond, keep precondition=True, or use method="auto", "exact" or "ais".'
    )
