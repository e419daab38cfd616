"""Absorb rows with the numba kernel."""

import numpy as np

from bmnet.kernels.absorb import absorb_rows
from bmnet.network.fused import Edge


def absorb(
    sites: list[np.ndarray],
    terms: list[np.ndarray],
    ending: np.ndarray,
    limits: np.ndarray,
    backend: str | None,
) -> Edge:
    flat, shapes, log_scale, discarded = absorb_rows(
        np.concatenate([site.ravel() for site in sites]),
        np.array([site.shape for site in sites], np.int64),
        np.concatenate([each.reshape(len(each), -1) for each in terms], axis=1),
        ending,
        limits,
    )
    sites, end = [], 0
    for left, dim, right in shapes.tolist():
        start, end = end, end + left * dim * right
        sites.append(flat[start:end].reshape(left, dim, right))
    return Edge(sites, log_scale, discarded)
