"""A boundary MPS: the sum over all rows on one side of a cut, as a function of the columns."""

from dataclasses import dataclass

import numpy as np

from bmnet.network.rows import Fused


@dataclass(frozen=True)
class BoundaryMPS:
    """A boundary MPS: sites of shape (left bond, dimension, right bond), times exp(log_scale)."""

    sites: list[np.ndarray]
    log_scale: float = 0.0
    discarded: float = 0.0


def blank_boundary(fused: Fused) -> BoundaryMPS:
    """The boundary before any row: 1 for every state."""
    sites = [np.full((1, dim, 1), dim**-0.5, fused.grid.couplings.dtype) for dim in fused.dims]
    return BoundaryMPS(sites, float(np.log(fused.dims).sum() / 2))


def overlaps(upper: list[np.ndarray], lower: list[np.ndarray]) -> tuple[list[np.ndarray], float]:
    """Join two MPSs from the right; return each partial result, and the ln scale of the last."""
    joined, log_scale = [np.ones((1, 1))], 0.0
    for a, b in zip(upper[::-1], lower[::-1], strict=True):
        half = a.reshape(-1, a.shape[2]) @ joined[-1]
        matrix = half.reshape(len(a), -1) @ b.reshape(len(b), -1).T
        peak = float(np.abs(matrix).max()) or 1.0
        joined.append(matrix / peak)
        log_scale += np.log(peak)
    return joined[::-1], log_scale
