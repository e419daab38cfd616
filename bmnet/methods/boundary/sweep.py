"""Move a boundary MPS across rows, with either engine, and know beforehand what that costs.

Absorbing a row multiplies the boundary by that row's two terms, which doubles every bond. Each bond
is then cut back to its ``max_bond`` largest singular values (Schollwöck 2011, section 4.5).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bmnet.errors import ContractionError, CostError, Wording, worded
from bmnet.methods.boundary.ends import Ends
from bmnet.methods.boundary.mps import BoundaryMPS
from bmnet.network.rows import Fused, Rows, bond_limits
from bmnet.runtime.limits import MAX_SECONDS, describe_bytes, describe_time, memory_limit
from bmnet.runtime.progress import advance, first_use

ENGINES = ("quimb", "compiled")
# An engine gets about this much work at a time, so that Ctrl-C is heard.
_CHUNK_SECONDS = 0.1
# Below this bond size, the wide bonds that joined ends leave would slow the sampler.
_JOINING_BOND = 8


@dataclass(frozen=True)
class SweepOptions:
    max_bond: int
    engine: str = "compiled"
    backend: str | None = None


class Sweep:
    """Moves boundaries over one grid."""

    def __init__(self, fused: Fused, options: SweepOptions) -> None:
        self.options, self.fused = options, fused
        self._ends = Ends(fused.dims, fused.dims.max() > 2 and options.max_bond >= _JOINING_BOND)
        self._limits = bond_limits(self._ends.dims, fused.height, options.max_bond)

    def absorb(self, boundary: BoundaryMPS, xs: np.ndarray, downward: bool) -> BoundaryMPS:
        """Absorb the rows ``xs``, in that order. Progress counts half the grid as 1."""
        step = max(1, min(int(_CHUNK_SECONDS * self.fused.height / self.seconds), 256))
        for start in range(0, len(xs), step):
            rows = self.fused.rows(xs[start : start + step], downward)
            boundary = self.absorb_rows(boundary, rows)
            advance(len(rows) / self.fused.middle)
        return boundary

    def absorb_rows(self, boundary: BoundaryMPS, rows: Rows) -> BoundaryMPS:
        ends, options = self._ends, self.options
        try:
            with first_use(f"the {options.engine} engine"):
                found = self._engine()(
                    ends.join(boundary.sites), *ends.terms(rows), self._limits, options.backend
                )
        except np.linalg.LinAlgError as error:
            raise breakdown(f"failed ({error})", options.max_bond) from error
        log_scale = boundary.log_scale + rows.log_scales.sum() + found.log_scale
        if not np.isfinite(log_scale):
            raise breakdown("left the range of a float", options.max_bond)
        return BoundaryMPS(ends.split(found.sites), log_scale, boundary.discarded + found.discarded)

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
    def boundary_bytes(self) -> float:
        entries = self._bonds[:-1] @ (self._ends.dims * self._bonds[1:])
        return self.fused.grid.couplings.itemsize * float(entries)

    def refuse_if_out_of_reach(self, stored: int) -> None:
        # Both boundaries at doubled bonds, with LAPACK's work space and the sampler's.
        needed = self.boundary_bytes * (24 + stored) + 8 * 40 * self._bonds.max() ** 2
        if needed > memory_limit() or self.seconds > MAX_SECONDS:
            height, width = self.fused.layout.shape
            raise worded(
                CostError,
                _bond(self.options.max_bond),
                f" on a grid of {height} × {width} needs about {describe_bytes(needed)} of memory "
                f"and {describe_time(self.seconds)}; the limits are "
                f"{describe_bytes(memory_limit())} and {describe_time(MAX_SECONDS)}. ",
                Wording(
                    'Use a smaller max_bond, or method="auto" or "ais".',
                    "Use a smaller --max-bond, or --method auto or --method ais.",
                ),
            )

    @cached_property
    def _bonds(self) -> np.ndarray:
        """The bonds that a boundary reaches by the end of its way."""
        fused = self.fused
        rows = fused.height if fused.layout.wires.is_open.any() else fused.middle
        return bond_limits(self._ends.dims, rows, self.options.max_bond).astype(float)

    def _engine(self) -> Callable[..., BoundaryMPS]:
        # Imported here because quimb and numba each take a while to load.
        if self.options.engine == "quimb":
            from bmnet.methods.boundary import quimb_engine

            return quimb_engine.absorb
        from bmnet.methods.boundary import kernel

        return kernel.absorb


def breakdown(what: str, max_bond: int) -> ContractionError:
    return worded(
        ContractionError,
        "The boundary contraction at ",
        _bond(max_bond),
        f" {what}, so it gives no ln Z. ",
        Wording(
            'Raise max_bond, keep precondition=True, or use method="auto", "exact" or "ais".',
            "Raise --max-bond, or use --method auto, exact or ais.",
        ),
    )


def _bond(max_bond: int) -> Wording:
    return Wording(f"max_bond={max_bond}", f"--max-bond {max_bond}")
