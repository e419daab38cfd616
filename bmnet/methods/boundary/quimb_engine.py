"""The default engine: absorb a step with quimb's boundary contraction.

Each step hands quimb a network of two rows. On the whole grid, tags would pile up on the boundary,
and the time would grow faster than the number of rows. A cell is too sparse to be worth a dense
tensor, so its numbers go on the boundary's site, and the second row holds its wires::

    │   │   │
    A───A───A       the boundary times the cells, for each state of their left and right wires
    │   │   │
    δ───δ───δ       the wires, which give neighbouring cells the same state
"""

from typing import Any

import numpy as np
import quimb.tensor as qtn
from quimb.tensor.decomp import register_split_driver
from scipy import linalg

from bmnet.methods.boundary.brackets import log_bracket
from bmnet.methods.boundary.mps import GRAM_FLOOR, BoundaryMPS, right_overlaps, signed_log
from bmnet.network.cells import LEFT, RIGHT
from bmnet.network.operators import Operator
from bmnet.network.sites import as_grid_network, site_tags
from bmnet.runtime.backends import double_precision, to_backend, to_numpy

__all__ = ["absorb", "log_bracket", "log_overlap"]


def log_overlap(upper: BoundaryMPS, lower: BoundaryMPS) -> complex:
    return right_overlaps(upper, lower)[1]


def absorb(
    boundary: BoundaryMPS, operator: Operator, max_bond: int, cutoff: float, backend: str | None
) -> BoundaryMPS:
    """Apply the operator, and keep at most ``max_bond`` values above a relative ``cutoff``."""
    sites = boundary.sites_at(operator, operator.near)
    blocks = [_times_cell(site, operator, y) for y, site in enumerate(sites)]
    blocks, log_scale = _without_empty_ends(blocks)
    log_scale += boundary.log_scale + operator.log_scale
    if not blocks:
        return BoundaryMPS.of([], log_scale, boundary.discarded)
    bits = np.cumsum([np.log2(block.shape[1]) for block in blocks])
    limits = np.minimum(2 ** np.minimum(np.minimum(bits, bits[-1] - bits), 50), max_bond)
    # Then quimb leaves the bonds alone, which is faster and keeps small entries exact.
    fits = all(np.prod(block.shape[3:]) <= most for block, most in zip(blocks, limits, strict=True))
    log = _TruncationLog(error=None)
    qr, svd = ("qr", "svd") if backend not in (None, "numpy") else ("bmnet:qr", "bmnet:svd")
    with double_precision(backend):
        network = _two_rows(blocks, backend)
        network.contract_boundary_(
            max_bond=max_bond,
            compress_late=not fits,
            cutoff=cutoff,
            sequence=("xmin",),
            max_separation=0,
            final_contract=False,
            canonize_opts={"method": qr},
            compress_opts={"method": svd, "cutoff_mode": "rel", "compress_opts": {"info": log}},
        )
        sites = _sites_of([network[0, y] for y in range(len(blocks))])
    # After a compression, every site but the last is an isometry.
    norm = float(np.linalg.norm(sites[-1]))
    if not 0 < norm < np.inf:
        return BoundaryMPS.of([], -np.inf)
    sites[-1] = sites[-1] / norm
    discarded = boundary.discarded + log.total / (log.total + norm**2)
    return BoundaryMPS.of(sites, log_scale + np.log(norm), discarded)


def _times_cell(site: np.ndarray, operator: Operator, y: int) -> np.ndarray:
    """A site times a cell, as (left bond, far, left wires, right wires, right bond)."""
    sides = operator.far, LEFT, RIGHT
    cell = operator.matrix(y, sides, (operator.near,))
    product = cell @ site.swapaxes(0, 1).reshape(site.shape[1], -1)
    return product.reshape(*operator.shapes[y, list(sides)], len(site), -1).transpose(3, 0, 1, 2, 4)


def _without_empty_ends(blocks: list[np.ndarray]) -> tuple[list[np.ndarray], complex]:
    """Sum the sites at either end that have no column left into their neighbours."""
    log_scale = 0j
    for _ in ("left", "right"):
        while blocks and blocks[0].shape[1] == 1:
            end = blocks.pop(0)[0, 0, 0]
            peak = np.abs(end).max() if blocks else end.item()
            log_scale += signed_log(peak)
            if blocks:
                blocks[0] = np.einsum("al,ldabr->dbr", end / (peak or 1), blocks[0])[None, :, None]
        blocks = [block.transpose(4, 1, 3, 2, 0) for block in blocks[::-1]]
    return blocks, log_scale


def _two_rows(blocks: list[np.ndarray], backend: str | None) -> qtn.TensorNetwork2D:
    tensors, width = [], len(blocks)
    for y, block in enumerate(blocks):
        bond, far, left, right, _ = block.shape
        wires = np.eye(left * right, dtype=block.dtype).reshape(left, right, -1).swapaxes(1, 2)
        block = block.reshape(bond, far, left * right, -1)
        for x, (data, middle) in enumerate([(block, [f"d{y}", f"k{y}"]), (wires, [f"k{y}"])]):
            indices = [f"b{x},{y}", *middle, f"b{x},{y + 1}"]
            if y == 0:
                data, indices = data[0], indices[1:]
            if y == width - 1:
                data, indices = data[..., 0], indices[:-1]
            tensors.append(qtn.Tensor(to_backend(data, backend), indices, site_tags(x, y)))
    return as_grid_network(tensors, 2, width)


def _sites_of(tensors: list[qtn.Tensor]) -> list[np.ndarray]:
    left: list[str] = []
    sites, size = [], 1
    for y, tensor in enumerate(tensors):
        right = [index for index in tensor.inds if index != f"d{y}" and index not in left]
        data = to_numpy(tensor.transpose(*left, f"d{y}", *right).data)
        sites.append(data.reshape(size, tensor.ind_size(f"d{y}"), -1))
        left, size = right, sites[-1].shape[2]
    return sites


class _TruncationLog(dict[str, Any]):
    """quimb overwrites ``info["error"]`` at every bond; this adds up the squares."""

    total = 0.0

    def __setitem__(self, key: str, value: Any) -> None:
        if key == "error" and value is not None:
            self.total += float(value) ** 2
        super().__setitem__(key, value)


# quimb's own factorisations of numpy arrays are slow to compile. These two need no compiler,
# and use the far faster Gram matrix where it resolves the spectrum. Each puts an isometry on the
# left, which is all that the boundary contraction asks for.


@register_split_driver("bmnet:qr")
def _qr(matrix: np.ndarray, absorb: Any) -> tuple:
    if len(matrix) > matrix.shape[1]:
        gram = matrix.conj().T @ matrix
        triangle, failed = linalg.get_lapack_funcs("potrf", (gram,))(gram)
        if not failed and (triangle.diagonal().real ** 2 > GRAM_FLOOR * gram.diagonal().real).all():
            solve = linalg.get_blas_funcs("trsm", (gram,))
            return solve(1, triangle, matrix, side=1), None, triangle
    isometry, triangle = linalg.qr(matrix, mode="economic", check_finite=False)
    return isometry, None, triangle


@register_split_driver("bmnet:svd")
def _svd(matrix: np.ndarray, absorb: Any, max_bond: int, cutoff: float, info: Any) -> tuple:
    if len(matrix) >= matrix.shape[1]:
        gram = matrix.conj().T @ matrix
        squares, right = (each[..., ::-1] for each in np.linalg.eigh(gram))
        if squares[:max_bond][-1] > GRAM_FLOOR * squares[0]:
            values, right = np.sqrt(squares[:max_bond]), right[:, :max_bond]
            info["error"] = np.sqrt(max(squares[max_bond:].sum(), 0))  # below zero is rounding
            return matrix @ (right / values), None, (right * values).conj().T
    try:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # divide and conquer now and then fails to converge
        left, values, right = linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    keep = max(int((values[:max_bond] > cutoff * values[0]).sum()), 1)
    info["error"] = np.linalg.norm(values[keep:])
    return left[:, :keep], None, values[:keep, None] * right[:keep]
