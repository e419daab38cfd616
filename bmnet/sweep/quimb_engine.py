"""Absorb rows with quimb's boundary contraction.

Each step hands quimb a network of two rows, the boundary and the next row. On the whole grid, tags
would pile up on the boundary, and the time would grow faster than the number of rows::

    A───A───A       boundary
    │   │   │
    T───T───T       row: δ(left, right) terms[left, up], then the sum over the columns that end
    │   │   │
"""

from typing import Any

import numpy as np
import quimb.tensor as qtn

from bmnet.network.fused import Edge, Rows, summing_matrix
from bmnet.network.sites import as_grid_network, site_tags
from bmnet.runtime.backends import double_precision, to_backend, to_numpy


class _TruncationLog(dict[str, Any]):
    """quimb overwrites ``info["error"]`` at every bond; this adds up the squares."""

    total = 0.0

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "error" and value is not None:
            self.total += float(value) ** 2
        super().__setitem__(key, value)


def absorb(edge: Edge, rows: Rows, limits: np.ndarray, backend: str | None) -> Edge:
    max_bond = int(limits.max())
    with double_precision(backend):
        for x in range(len(rows)):
            edge = _absorb_row(edge, rows[x : x + 1], max_bond, backend)
            if not np.isfinite(edge.log_scale):
                break
    return edge


def _absorb_row(edge: Edge, row: Rows, max_bond: int, backend: str | None) -> Edge:
    width = len(edge.sites)
    tensors = []
    for y, site in enumerate(edge.sites):
        dim = site.shape[1]
        left = np.eye(2) if y > 0 else np.ones((2, 1))
        right = np.eye(2) if y < width - 1 else np.ones((2, 1))
        weighted = row.terms[0, :, y, :dim, None] * np.eye(dim)
        tensors.append(_tensor(site, 0, y, width, [f"s{y}"], backend))
        data = np.einsum("kl,kud,kr->ludr", left, weighted, right)
        tensors.append(_tensor(data, 1, y, width, [f"s{y}", f"d{y}"], backend))
    network = as_grid_network(tensors, 2, width)
    log = _TruncationLog(error=None)
    network.contract_boundary_(
        max_bond=max_bond,
        cutoff=0.0,
        sequence=("xmin",),
        max_separation=0,
        final_contract=False,
        compress_opts={"compress_opts": {"info": log}},
    )
    sites = _sites_of([network[0, y] for y in range(width)])
    # Every site but the last is now an isometry.
    norm = float(np.linalg.norm(sites[-1]))
    if not 0 < norm < np.inf:
        return Edge(edge.sites, -np.inf, edge.discarded)
    sites[-1] = sites[-1] / norm
    for y in np.flatnonzero(row.ending[0]).tolist():
        sites[y] = summing_matrix(sites[y].shape[1], row.ending[0, y]) @ sites[y]
    log_scale = edge.log_scale + row.log_scales[0] + np.log(norm)
    return Edge(sites, log_scale, edge.discarded + log.total / (log.total + norm**2))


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
