"""The compiled engine: the same sweep in numba, without ever forming the untruncated boundary.

A site A[l, u, r] times a cell W[a, u, d, b] is B[(a, l), d, (b, r)]. A pass from the right finds a
factor L of everything to the right of each bond. A pass from the left then keeps the leading left
singular vectors of M L, where M is B with all that was kept so far. In exact arithmetic this is
QR then SVD. L comes from Gram matrices where they resolve the spectrum, and otherwise from QR.

A cell is a tuple of its shape, its four lists of indices (left, near, far, right) and its values.
"""

import numpy as np
from numba import njit

from bmnet.methods.boundary.mps import GRAM_FLOOR, BoundaryMPS, signed_log
from bmnet.network.operators import Operator
from bmnet.runtime.progress import first_use

_JITTER = 1e-14

_KEEP_LEFT, _KEEP_RIGHT, _KEEP_BOND, _FACTORISE = range(4)

# numba's callees inherit fastmath from whichever caller is compiled first, so all must have it.
_compile = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


def absorb(
    boundary: BoundaryMPS, operator: Operator, max_bond: int, cutoff: float, backend: str | None
) -> BoundaryMPS:
    """Apply the operator, and keep at most ``max_bond`` values above a relative ``cutoff``."""
    arguments = *_arrays(boundary, operator), _step(operator), max_bond, cutoff
    try:
        with first_use("the compiled engine"):
            found = _absorb(*arguments, boundary.needs_svd)
        if not (found[-1] or boundary.needs_svd):
            found = _absorb(*arguments, True)
    except ValueError:
        # numba has only LAPACK's divide-and-conquer SVD, which now and then fails to converge.
        from bmnet.methods.boundary import quimb_engine

        return quimb_engine.absorb(boundary, operator, max_bond, cutoff, backend)
    flat, shapes, log_scale, discarded, resolved = found
    log_scale += boundary.log_scale + operator.log_scale
    if len(flat) == 1:
        return BoundaryMPS.of([], log_scale + signed_log(flat[0]), boundary.discarded + discarded)
    return BoundaryMPS(flat, shapes, log_scale, boundary.discarded + discarded, not resolved)


def log_bracket(near: BoundaryMPS, operator: Operator, far: BoundaryMPS) -> complex:
    log_scale, value = _bracket(*_arrays(near, operator), _step(operator), *_arrays(far, operator))
    return near.log_scale + operator.log_scale + far.log_scale + log_scale + signed_log(value)


def log_overlap(upper: BoundaryMPS, lower: BoundaryMPS) -> complex:
    log_scale, value = 0.0, 1.0
    if len(upper.shapes):
        log_scale, value = _overlap(upper.flat, upper.shapes, lower.flat, lower.shapes)
    return upper.log_scale + lower.log_scale + log_scale + signed_log(value)


def _arrays(boundary: BoundaryMPS, operator: Operator) -> tuple[np.ndarray, np.ndarray]:
    return boundary.flat.astype(operator.values.dtype, copy=False), boundary.shapes


def _step(op: Operator) -> tuple:
    return op.near, op.far, op.shapes, op.entries, op.pattern_starts, op.values, op.value_starts


@_compile
def _cells(step: tuple) -> list:
    near, far, shapes, entries, pattern_starts, values, value_starts = step
    cells = []
    for y in range(len(shapes)):
        own = values[value_starts[y] : value_starts[y + 1]]
        start, stop = pattern_starts[y], pattern_starts[y] + len(own)
        shape = shapes[y, 0], shapes[y, near], shapes[y, far], shapes[y, 3]
        left, right = entries[0, start:stop], entries[3, start:stop]
        cells.append((shape, left, entries[near, start:stop], entries[far, start:stop], right, own))
    return cells


@_compile
def _sites(flat: np.ndarray, shapes: np.ndarray, states: np.ndarray) -> list:
    """A site for each entry of ``states``; those beyond the ends of the MPS are 1."""
    sites, end, y = [], 0, 0
    for size in states:
        if y < len(shapes) and (y > 0 or size > 1):
            start, end = end, end + shapes[y, 0] * shapes[y, 1] * shapes[y, 2]
            sites.append(flat[start:end].reshape(shapes[y, 0], shapes[y, 1], shapes[y, 2]))
            y += 1
        else:
            sites.append(np.ones((1, 1, 1), flat.dtype))
    return sites


@_compile
def _normalise(array: np.ndarray) -> float:
    flat = array.reshape(-1)
    norm = np.sqrt(_inner(flat, flat, flat.size).real)
    if 0 < norm < np.inf:
        for i in range(flat.size):
            flat[i] *= 1 / norm
    return np.log(norm)


@_compile
def _inner(a: np.ndarray, b: np.ndarray, length: int) -> complex:
    total = a[0] * 0
    for i in range(length):
        total += a[i] * np.conj(b[i])
    return total


@_compile
def _conjugate(matrix: np.ndarray) -> np.ndarray:
    return np.conj(matrix) if np.iscomplexobj(matrix) else matrix


@_compile
def _product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. At the ends of the MPS one of them is a single number, which BLAS is slow at."""
    if a.size == 1:
        return a[0, 0] * b
    return a * b[0, 0] if b.size == 1 else a @ b


@_compile
def _apply(
    source: np.ndarray, reads: np.ndarray, values: np.ndarray, writes: np.ndarray, size: int
) -> np.ndarray:
    """A sparse matrix on the middle axis: target[:, writes[e]] += values[e] source[:, reads[e]]."""
    outer, _, inner = source.shape
    target = np.zeros((outer, size, inner), source.dtype)
    for i in range(outer):
        if inner == 1:
            for e in range(len(values)):
                target[i, writes[e], 0] += values[e] * source[i, reads[e], 0]
            continue
        for e in range(len(values)):
            read, write, value = reads[e], writes[e], values[e]
            for j in range(inner):
                target[i, write, j] += value * source[i, read, j]
    return target


@_compile
def _places(slow: np.ndarray, size: int, fast: np.ndarray) -> np.ndarray:
    places = np.empty(len(slow), np.uint64)  # unsigned, so that numba checks for no wrap-around
    for e in range(len(slow)):
        places[e] = slow[e] * size + fast[e]
    return places


@_compile
def _swapped(array: np.ndarray) -> np.ndarray:
    """Exchange the first two of three axes."""
    swapped = np.empty((array.shape[1], array.shape[0], array.shape[2]), array.dtype)
    for i in range(array.shape[0]):
        for j in range(array.shape[1]):
            for k in range(array.shape[2]):
                swapped[j, i, k] = array[i, j, k]
    return swapped


@_compile
def _times_left(carry: np.ndarray, site: np.ndarray, cell: tuple) -> np.ndarray:
    """A matrix (rows, (a, l)) on B's left bond times B, as ((rows, d), (b, r))."""
    (a, u, d, b), left, near, far, right, values = cell
    rows, bond = len(carry), site.shape[2]
    half = _product(carry.reshape(rows * a, len(site)), site.reshape(len(site), u * bond))
    reads, writes = _places(left, u, near), _places(far, b, right)
    return _apply(half.reshape(rows, a * u, bond), reads, values, writes, d * b).reshape(
        rows * d, b * bond
    )


@_compile
def _times_right(site: np.ndarray, cell: tuple, factor: np.ndarray) -> np.ndarray:
    """B times a matrix ((r, b), columns) on its right bond, as ((l, a), (d, columns))."""
    (a, u, d, b), left, near, far, right, values = cell
    rows, bond, width = len(site), site.shape[2], factor.shape[1]
    half = _product(site.reshape(rows * u, bond), factor.reshape(bond, b * width))
    reads, writes = _places(near, b, right), _places(left, d, far)
    return _apply(half.reshape(rows, u * b, width), reads, values, writes, a * d).reshape(
        rows * a, d * width
    )


@_compile
def _wires_first(factor: np.ndarray, wires: int) -> np.ndarray:
    """Reorder the rows of a matrix from (r, b) to (b, r)."""
    return _swapped(factor.reshape(-1, wires, factor.shape[1])).reshape(factor.shape)


@_compile
def _gram(site: np.ndarray, cell: tuple, gram: np.ndarray) -> np.ndarray:
    """Extend by one site the Gram matrix of all that lies to the right, ((r, b), (b', r'))."""
    (a, u, d, b), left, near, far, right, values = cell
    rows, bond = len(site), site.shape[2]
    half = _times_right(site, cell, gram).reshape(rows * a, d * b, bond)
    reads, writes = _places(far, b, right), _places(left, u, near)
    both = _apply(half, reads, _conjugate(values), writes, a * u).reshape(rows * a * a, u * bond)
    result = (both @ _conjugate(site.reshape(rows, u * bond)).T).reshape(rows * a, a * rows)
    _normalise(result)
    return result


@_compile
def _cholesky(gram: np.ndarray) -> np.ndarray:
    """A lower triangular L with L Lᴴ = gram; directions lost in rounding get a zero column."""
    size = len(gram)
    factor = np.zeros((size, size), gram.dtype)
    for j in range(size):
        pivot = gram[j, j].real * (1 + size * _JITTER) - _inner(factor[j], factor[j], j).real
        if pivot > _JITTER * gram[j, j].real:
            root = np.sqrt(pivot)
            factor[j, j] = root
            for i in range(j + 1, size):
                factor[i, j] = (gram[i, j] - _inner(factor[i], factor[j], j)) / root
    return factor


@_compile
def _orthonormalise(wide: np.ndarray) -> np.ndarray:
    """Modified Gram–Schmidt on the rows, in place. L @ wide then gives the old rows."""
    size, length = wide.shape
    factor = np.zeros((size, size), wide.dtype)
    for j in range(size):
        pivot = wide[j]
        factor[j, j] = np.exp(_normalise(pivot))
        for i in range(j + 1, size):
            row = wide[i]
            factor[i, j] = overlap = _inner(row, pivot, length)
            for k in range(length):
                row[k] -= overlap * pivot[k]
    return factor


@_compile
def _narrowed(wide: np.ndarray) -> np.ndarray:
    """A factor L of wide wideᴴ, up to scale, that is no wider than tall; overwrites ``wide``."""
    _normalise(wide)
    return wide if wide.shape[1] <= len(wide) else _orthonormalise(wide)


@_compile
def _by_gram(matrix: np.ndarray, gram: np.ndarray, keep: int) -> tuple:
    """Return the isometry, the carry, and the spectrum in descending order."""
    factor = _cholesky(gram)
    overlaps = _conjugate(matrix).T @ matrix
    values, vectors = np.linalg.eigh(_conjugate(factor).T @ (overlaps @ factor))
    spectrum = values[::-1].copy()
    leading = np.zeros((len(vectors), keep), matrix.dtype)
    if spectrum[keep - 1] > GRAM_FLOOR * spectrum[0]:
        for j in range(keep):
            for i in range(len(vectors)):
                leading[i, j] = vectors[i, -1 - j] / np.sqrt(spectrum[j])
    mixing = factor @ leading
    return matrix @ mixing, _conjugate(mixing).T @ overlaps, spectrum


@_compile
def _by_svd(matrix: np.ndarray, factor: np.ndarray, keep: int, cutoff: float) -> tuple:
    """The same from a factor of the Gram matrix. Only a small square matrix needs the SVD."""
    wide = factor.T @ matrix.T
    vectors, values, _ = np.linalg.svd(_narrowed(wide.copy()), full_matrices=False)
    keep = min(keep, len(values))
    while keep > 1 and values[keep - 1] <= cutoff * values[0]:
        keep -= 1
    leading = _conjugate(vectors[:, :keep].copy()).T @ wide
    _orthonormalise(leading)
    return leading.T.copy(), _conjugate(leading) @ matrix, values**2


@_compile
def _plan_bonds(sites: list, cells: list, last: int, max_bond: int) -> tuple:
    """How to treat each bond, and its new size. One that is small enough needs no factorisation."""
    plan, bonds = np.empty(last, np.int64), np.ones(last + 1, np.int64)
    for y in range(last, 0, -1):
        bonds[y - 1] = min(bonds[y] * cells[y][0][2], max_bond)
    bond, factorising = 1, False
    for y in range(last):
        height, width = bond * cells[y][0][2], cells[y][0][3] * sites[y].shape[2]
        if y == last - 1 and cells[last][0][2] <= min(max_bond, height, width):
            plan[y] = _KEEP_RIGHT
        elif height <= min(bonds[y], width):
            plan[y] = _KEEP_LEFT
        else:
            plan[y] = _KEEP_BOND if width <= bonds[y] else _FACTORISE
        bond = bonds[y] = min(height, width, bonds[y])
    for y in range(last - 1, -1, -1):
        factorising = factorising or plan[y] == _FACTORISE
        if factorising and plan[y] == _KEEP_BOND:
            plan[y] = _FACTORISE  # a truncation needs everything on its left orthonormal
    return plan, bonds


@_compile
def _compress(sites: list, cells: list, max_bond: int, cutoff: float, careful: bool) -> tuple:
    """Return the new sites, their ln scale, the discarded weight, and whether Gram matrices do."""
    dtype, last = sites[0].dtype, len(sites) - 1
    end, log_scale = np.ones((1, 1), dtype), 0.0
    while last > 0 and cells[last][0][2] == 1:  # no column is left on these sites
        end = _times_right(sites[last], cells[last], end)
        log_scale += _normalise(end)
        last -= 1
    plan, bonds = _plan_bonds(sites, cells, last, max_bond)
    final = _times_right(sites[last], cells[last], end)
    first = last
    for y in range(last - 1, -1, -1):
        first = y if plan[y] == _FACTORISE else first
    rights = [final]
    if first < last and careful:
        rights.append(_narrowed(final.copy()))
    elif first < last:
        rights.append(final @ _conjugate(_wires_first(final, cells[last][0][0])).T)
    for y in range(last - 1, first, -1):
        if careful:
            rights.append(_narrowed(_times_right(sites[y], cells[y], rights[-1])))
        else:
            rights.append(_gram(sites[y], cells[y], rights[-1]))

    result, carry, discarded, resolved = sites[:0], np.ones((1, 1), dtype), 0.0, True
    final = _wires_first(final, cells[last][0][0])
    for y in range(last):
        matrix = _times_left(carry, sites[y], cells[y])
        log_scale += _normalise(matrix)
        height, width = matrix.shape
        if not np.isfinite(log_scale):
            return result, log_scale, discarded, True
        if plan[y] == _KEEP_RIGHT:
            kept, carry = matrix @ final, np.eye(final.shape[1], dtype=dtype)
            final = carry
        elif plan[y] == _KEEP_LEFT:
            kept, carry = np.eye(height, dtype=dtype), matrix
        elif plan[y] == _KEEP_BOND:
            kept, carry = matrix, np.eye(width, dtype=dtype)
        else:
            keep, right = min(bonds[y], height), _wires_first(rights[last - y], cells[y][0][3])
            if careful:
                kept, carry, spectrum = _by_svd(matrix, right, keep, cutoff)
            else:
                kept, carry, spectrum = _by_gram(matrix, right, keep)
            resolved &= kept.shape[1] == keep and spectrum[keep - 1] > GRAM_FLOOR * spectrum[0]
            if not (resolved or careful):
                return result, log_scale, discarded, False
            # Eigenvalues below zero are rounding noise; so is weight of that size above it.
            discarded += max(spectrum[kept.shape[1] :].sum(), 0.0) / spectrum.sum()
        if len(result) or cells[y][0][2] > 1:
            result.append(kept.reshape(-1, cells[y][0][2], kept.shape[1]))
        else:
            carry = _product(kept, carry)
    kept = carry @ final
    log_scale += _normalise(kept)
    result.append(kept.reshape(len(kept), -1, 1))
    return result, log_scale, discarded, resolved


@_compile
def _absorb(
    flat: np.ndarray, shapes: np.ndarray, step: tuple, max_bond: int, cutoff: float, careful: bool
) -> tuple:
    """``_compress``, from and to an MPS that is packed end to end."""
    sites, cells = _sites(flat, shapes, step[2][:, step[0]].copy()), _cells(step)
    result, log_scale, discarded, resolved = _compress(sites, cells, max_bond, cutoff, careful)
    shapes, size = np.empty((len(result), 3), np.int64), 0
    for y, site in enumerate(result):
        shapes[y, 0], shapes[y, 1], shapes[y, 2] = site.shape
        size += site.size
    packed, end = np.empty(size, flat.dtype), 0
    for site in result:
        for value in site.reshape(-1):
            packed[end] = value
            end += 1
    return packed, shapes, log_scale, discarded, resolved


@_compile
def _bracket(
    flat: np.ndarray, shapes: np.ndarray, step: tuple, far_flat: np.ndarray, far_shapes: np.ndarray
) -> tuple:
    near, cells = _sites(flat, shapes, step[2][:, step[0]].copy()), _cells(step)
    far = _sites(far_flat, far_shapes, step[2][:, step[1]].copy())
    joined, log_scale = np.ones((1, 1), flat.dtype), 0.0
    for y in range(len(cells)):
        joined = far[y].reshape(-1, far[y].shape[2]).T @ _times_left(joined, near[y], cells[y])
        log_scale += _normalise(joined)
    return log_scale, joined[0, 0]


@_compile
def _overlap(
    flat: np.ndarray, shapes: np.ndarray, other: np.ndarray, other_shapes: np.ndarray
) -> tuple:
    states = shapes[:, 1].copy()
    upper, lower = _sites(flat, shapes, states), _sites(other, other_shapes, states)
    joined, log_scale = np.ones((1, 1), flat.dtype), 0.0
    for y in range(len(shapes)):
        half = _product(joined, upper[y].reshape(len(upper[y]), -1)).reshape(-1, upper[y].shape[2])
        joined = lower[y].reshape(-1, lower[y].shape[2]).T @ half
        log_scale += _normalise(joined)
    return log_scale, joined[0, 0]
