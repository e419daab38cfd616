"""Absorb rows with quimb's boundary contraction.

Each step hands quimb a network of two rows, the boundary and the next row. On the whole grid, tags
would pile up on the boundary, and the time would grow faster than the number of rows::

    │   │   │
    A───A───A       boundary, times each of the row's two terms
    │   │   │
    δ───δ───δ       the row's wire, which picks the same term at every site
"""

from typing import Any

import numpy as np
import quimb.tensor as qtn

from bmnet.methods.boundary.mps import BoundaryMPS
from bmnet.network.sites import as_grid_network, site_tags
from bmnet.runtime.backends import double_precision, to_backend, to_numpy


class _TruncationLog(dict[str, Any]):
    """quimb overwrites ``info["error"]`` at every bond; this adds up the squares."""

    total = 0.0

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "error" and value is not None:
            self.total += float(value) ** 2
        super().__setitem__(key, value)


def absorb(
    sites: list[np.ndarray],
    terms: list[np.ndarray],
    ending: np.ndarray,
    limits: np.ndarray,
    backend: str | None,
) -> BoundaryMPS:
    boundary = BoundaryMPS(sites)
    with double_precision(backend):
        for x, masks in enumerate(ending.tolist()):
            boundary = _absorb_row(boundary, [each[x] for each in terms], limits, backend)
            if not np.isfinite(boundary.log_scale):
                break
            boundary.sites[:] = map(_summed, boundary.sites, masks)
    return boundary


def _absorb_row(
    boundary: BoundaryMPS, terms: list[np.ndarray], limits: np.ndarray, backend: str | None
) -> BoundaryMPS:
    width = len(boundary.sites)
    tensors = []
    for y, site in enumerate(boundary.sites):
        weighted = site[:, :, None, :] * terms[y].T[:, :, None]
        tensors.append(_tensor(weighted, 0, y, width, [f"d{y}", f"k{y}"], backend))
        left = np.eye(2) if y > 0 else np.ones((1, 2))
        right = np.eye(2) if y < width - 1 else np.ones((2, 1))
        wire = (left[:, :, None] * right).astype(weighted.dtype)
        tensors.append(_tensor(wire, 1, y, width, [f"k{y}"], backend))
    network = as_grid_network(tensors, 2, width)
    log = _TruncationLog(error=None)
    # Then quimb leaves the bonds alone, which is faster and keeps small entries exact.
    fits = all(2 * len(boundary.sites[y]) <= limits[y] for y in range(1, width))
    network.contract_boundary_(
        max_bond=int(limits.max()),
        compress_late=not fits,
        cutoff=0.0,
        sequence=("xmin",),
        max_separation=0,
        final_contract=False,
        compress_opts={"compress_opts": {"info": log}},
    )
    sites = _sites_of([network[0, y] for y in range(width)])
    # After a compression, every site but the last is an isometry.
    norm = float(np.linalg.norm(sites[-1]))
    if not 0 < norm < np.inf:
        return BoundaryMPS(boundary.sites, -np.inf, boundary.discarded)
    sites[-1] = sites[-1] / norm
    discarded = boundary.discarded + log.total / (log.total + norm**2)
    return BoundaryMPS(sites, boundary.log_scale + np.log(norm), discarded)


def _summed(site: np.ndarray, mask: int) -> np.ndarray:
    """Sum over the masked slots, and leave a constant in them."""
    if not mask:
        return site
    bits = site.shape[1].bit_length() - 1
    slots = site.reshape(len(site), *[2] * bits, -1)
    axes = tuple(bits - bit for bit in range(bits) if mask >> bit & 1)
    return np.broadcast_to(slots.sum(axes, keepdims=True), slots.shape).reshape(site.shape)


def _tensor(
    data: np.ndarray, x: int, y: int, width: int, middle: list[str], backend: str | None
) -> qtn.Tensor:
    """Name the axes (left, *middle, right), without the bonds that leave the grid."""
    indices = [f"b{x},{y}", *middle, f"b{x},{y + 1}"]
    if y == 0:
        data, indices = data[0], indices[1:]
    if y == width - 1:
        data, indices = data[..., 0], indices[:-1]
    return qtn.Tensor(to_backend(data, backend), indices, site_tags(x, y))


def _sites_of(tensors: list[qtn.Tensor]) -> list[np.ndarray]:
    left: list[str] = []
    sites, size = [], 1
    for y, tensor in enumerate(tensors):
        right = [index for index in tensor.inds if index != f"d{y}" and index not in left]
        data = to_numpy(tensor.transpose(*left, f"d{y}", *right).data)
        sites.append(data.reshape(size, tensor.ind_size(f"d{y}"), -1))
        left, size = right, sites[-1].shape[2]
    return sites
