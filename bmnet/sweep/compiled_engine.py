"""Absorb rows with the numba kernel."""

import numpy as np

from bmnet.kernels.absorb import absorb_rows
from bmnet.network.fused import Edge, Rows


def absorb(edge: Edge, rows: Rows, limits: np.ndarray, backend: str | None) -> Edge:
    flat, shapes, log_scale, discarded = absorb_rows(
        np.concatenate([site.ravel() for site in edge.sites]),
        np.array([site.shape for site in edge.sites], np.int64),
        np.ascontiguousarray(rows.terms.swapaxes(1, 2)),
        rows.ending,
        limits,
    )
    sites, end = [], 0
    for left, dim, right in shapes.tolist():
        start, end = end, end + left * dim * right
        sites.append(flat[start:end].reshape(left, dim, right))
    log_scale += edge.log_scale + rows.log_scales.sum()
    return Edge(sites, log_scale, edge.discarded + discarded)
