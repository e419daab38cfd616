"""The compiled engine: absorb rows into a boundary MPS, without ever forming a row's MPO.

With site A[l, s, r] and the row's terms t[k, s], the product has the sites
B[(k, l), s, (k, r)] = t[k, s] A[l, s, r]. A pass from the right finds a factor L of everything to
the right of each bond. A pass from the left then keeps the leading left singular vectors of M L,
where M is the site with all that was kept so far. This equals QR then SVD in exact arithmetic.
"""

import numpy as np
from numba import njit

from bmnet.methods.boundary.mps import BoundaryMPS

# Gram matrices square the condition number. Where a kept eigenvalue is below this share of the
# largest, the row is done again with QR and SVD.
_GRAM_FLOOR = 1e-12
_JITTER = 1e-14
_SVD_CUTOFF = 1e-16

_KEEP_LEFT, _KEEP_RIGHT, _KEEP_BOTH_TERMS, _FACTORISE = range(4)

_compile = njit(cache=True, nogil=True, error_model="numpy")
_vectorise = njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


@_vectorise
def _normalise(array: np.ndarray) -> float:
    flat = array.reshape(-1)
    total = 0.0
    for i in range(flat.size):
        total += flat[i].real ** 2 + flat[i].imag ** 2
    norm = np.sqrt(total)
    if 0 < norm < np.inf:
        for i in range(flat.size):
            flat[i] *= 1 / norm
    return np.log(norm)


@_compile
def _copy(target: np.ndarray, top: int, left: int, source: np.ndarray) -> None:
    # Slice assignment would do, but takes seconds to compile.
    for i in range(source.shape[0]):
        for j in range(source.shape[1]):
            target[top + i, left + j] = source[i, j]


@_compile
def _part(source: np.ndarray, top: int, left: int, height: int, width: int) -> np.ndarray:
    part = np.empty((height, width), source.dtype)
    for i in range(height):
        for j in range(width):
            part[i, j] = source[top + i, left + j]
    return part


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
def _sum_terms(matrix: np.ndarray) -> np.ndarray:
    total = np.empty((len(matrix), 1), matrix.dtype)
    for i in range(len(matrix)):
        total[i, 0] = matrix[i, 0] + matrix[i, 1]
    return total


@_vectorise
def _weigh(matrix: np.ndarray, weights: np.ndarray, dim: int) -> None:
    """Multiply each row (l, s) by weights[s]."""
    if matrix.shape[1] == 1:  # the last site, whose long axis is s
        lines = matrix.reshape(-1, dim)
        for i in range(len(lines)):
            for s in range(dim):
                lines[i, s] *= weights[s]
        return
    for i in range(0, len(matrix), dim):
        for s in range(dim):
            weight = weights[s]
            for j in range(matrix.shape[1]):
                matrix[i + s, j] *= weight


@_compile
def _gram(site: np.ndarray, terms: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Extend the Gram matrix of all that lies to the right by one site."""
    left_bond, dim, bond = site.shape
    gram = np.empty((2 * left_bond, 2 * left_bond), site.dtype)
    adjoint = _conjugate(site.reshape(left_bond, dim * bond)).T
    for k, other in ((0, 0), (0, 1), (1, 1)):
        part = _part(right, k * bond, other * bond, bond, bond)
        half = _product(site.reshape(left_bond * dim, bond), part)
        _weigh(half, terms[k] * np.conj(terms[other]), dim)
        block = half.reshape(left_bond, dim * bond) @ adjoint
        for i in range(left_bond):
            for j in range(left_bond):
                gram[other * left_bond + j, k * left_bond + i] = np.conj(block[i, j])
                gram[k * left_bond + i, other * left_bond + j] = block[i, j]
    _normalise(gram)
    return gram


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


@_vectorise
def _inner(a: np.ndarray, b: np.ndarray, length: int) -> complex:
    total = a[0] * 0
    for i in range(length):
        total += a[i] * np.conj(b[i])
    return total


@_compile
def _times_right(site: np.ndarray, terms: np.ndarray, right: np.ndarray) -> np.ndarray:
    """B times a matrix on its right bond, as ((k, l), (s, columns))."""
    left_bond, dim, bond = site.shape
    width = right.shape[1]
    product = np.empty((2 * left_bond, dim * width), site.dtype)
    for k in range(2):
        half = _product(site.reshape(left_bond * dim, bond), _part(right, k * bond, 0, bond, width))
        _weigh(half, terms[k], dim)
        _copy(product, k * left_bond, 0, half.reshape(left_bond, dim * width))
    return product


@_vectorise
def _times_left(carry: np.ndarray, site: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """A matrix on B's left bond times B, as ((rows, s), (k, r))."""
    left_bond, dim, bond = site.shape
    height = len(carry)
    product = np.empty((height * dim, 2 * bond), site.dtype)
    for k in range(2):
        part = _part(carry, 0, k * left_bond, height, left_bond)
        half = _product(part, site.reshape(left_bond, dim * bond)).reshape(height * dim, bond)
        if bond == 1:
            for i in range(0, len(half), dim):
                for s in range(dim):
                    product[i + s, k] = terms[k, s] * half[i + s, 0]
            continue
        for i in range(0, len(half), dim):
            for s in range(dim):
                weight, target, source = terms[k, s], product[i + s, k * bond :], half[i + s]
                for j in range(bond):
                    target[j] = weight * source[j]
    return product


@_compile
def _triangular(wide: np.ndarray) -> np.ndarray:
    """A factor L with no more columns than rows, and L Lᴴ proportional to wide wideᴴ."""
    _normalise(wide)
    if wide.shape[1] <= wide.shape[0]:
        return wide
    return np.ascontiguousarray(np.linalg.qr(wide.T)[1].T)


@_compile
def _by_gram(matrix: np.ndarray, gram: np.ndarray, keep: int) -> tuple:
    """Return the isometry, the carry, and the spectrum in descending order."""
    factor = _cholesky(gram)
    overlaps = _conjugate(matrix).T @ matrix
    values, vectors = np.linalg.eigh(_conjugate(factor).T @ (overlaps @ factor))
    spectrum = values[::-1].copy()
    leading = np.zeros((len(vectors), keep), matrix.dtype)
    if spectrum[keep - 1] > _GRAM_FLOOR * spectrum[0]:
        for j in range(keep):
            for i in range(len(vectors)):
                leading[i, j] = vectors[i, -1 - j] / np.sqrt(spectrum[j])
    mixing = factor @ leading
    return matrix @ mixing, _conjugate(mixing).T @ overlaps, spectrum


@_compile
def _by_svd(matrix: np.ndarray, factor: np.ndarray, keep: int) -> tuple:
    vectors, values, _ = np.linalg.svd(matrix @ factor, full_matrices=False)
    keep = min(keep, len(values))
    while keep > 1 and values[keep - 1] <= _SVD_CUTOFF * values[0]:
        keep -= 1
    isometry = _part(vectors, 0, 0, len(vectors), keep)
    return isometry, _conjugate(isometry).T @ matrix, values**2


@_compile
def _plan_bonds(sites: list, limits: np.ndarray) -> np.ndarray:
    """Say how to treat each bond. One that is small enough needs no factorisation."""
    plan = np.empty(len(sites) - 1, np.int64)
    bond, factorising = 1, False
    for y in range(len(plan)):
        height, width = bond * sites[y].shape[1], 2 * sites[y].shape[2]
        if y == len(plan) - 1 and sites[-1].shape[1] <= min(limits[y + 1], width):
            plan[y] = _KEEP_RIGHT
        elif height <= min(limits[y + 1], width):
            plan[y] = _KEEP_LEFT
        elif width <= limits[y + 1]:
            plan[y] = _KEEP_BOTH_TERMS
        else:
            plan[y] = _FACTORISE
        bond = min(height, width, limits[y + 1])
    for y in range(len(plan) - 1, -1, -1):
        factorising = factorising or plan[y] == _FACTORISE
        if factorising and plan[y] == _KEEP_BOTH_TERMS:
            plan[y] = _FACTORISE  # a truncation needs everything on its left orthonormal
    return plan


@_compile
def _absorb_row(sites: list, row: np.ndarray, limits: np.ndarray, careful: bool) -> tuple:
    """Return the new sites, their ln scale, the discarded weight, and whether Gram matrices do."""
    count, dtype = len(sites), row.dtype
    terms, end = [], 0
    for site in sites:
        start, end = end, end + 2 * site.shape[1]
        terms.append(row[start:end].reshape(2, site.shape[1]))
    plan = _plan_bonds(sites, limits)
    first = count
    for y in range(count - 2, -1, -1):
        first = y if plan[y] == _FACTORISE else first
    rights = [np.ones((2, 1 if careful else 2), dtype)]
    for y in range(count - 1, first, -1):
        if careful:
            rights.append(_triangular(_times_right(sites[y], terms[y], rights[-1])))
        else:
            rights.append(_gram(sites[y], terms[y], rights[-1]))

    result, carry = sites.copy(), np.ones((1, 2), dtype)
    log_scale, discarded, resolved = 0.0, 0.0, True
    for y in range(count):
        matrix = _times_left(carry, sites[y], terms[y])
        log_scale += _normalise(matrix)
        height, width = matrix.shape
        if not np.isfinite(log_scale):
            break
        if y == count - 1:
            kept = _sum_terms(matrix)
        elif plan[y] == _KEEP_RIGHT:
            kept = matrix @ _times_right(sites[-1], terms[-1], np.ones((2, 1), dtype))
            dim = kept.shape[1]
            result[-1] = np.eye(dim, dtype=dtype).reshape(dim, dim, 1)
        elif plan[y] == _KEEP_LEFT:
            kept, carry = np.eye(height, dtype=dtype), matrix
        elif plan[y] == _KEEP_BOTH_TERMS:
            kept, carry = matrix, np.eye(width, dtype=dtype)
        else:
            keep, right = min(limits[y + 1], height, width), rights[count - 1 - y]
            if careful:
                kept, carry, spectrum = _by_svd(matrix, right, keep)
            else:
                kept, carry, spectrum = _by_gram(matrix, right, keep)
            resolved &= kept.shape[1] == keep and spectrum[keep - 1] > _GRAM_FLOOR * spectrum[0]
            if not (resolved or careful):
                break
            # Eigenvalues below zero are rounding noise; so is weight of that size above it.
            discarded += max(spectrum[kept.shape[1] :].sum(), 0.0) / spectrum.sum()
        dim = sites[y].shape[1]
        result[y] = kept.reshape(height // dim, dim, kept.shape[1])
        if y < count - 1 and plan[y] == _KEEP_RIGHT:
            break
    return result, log_scale, discarded, resolved


@_compile
def _sum_slots(site: np.ndarray, mask: int) -> None:
    bit = 1
    while bit <= mask:
        for s in range(site.shape[1]):
            if mask & bit and not s & bit:
                for i in range(site.shape[0]):
                    for j in range(site.shape[2]):
                        site[i, s, j] = site[i, s + bit, j] = site[i, s, j] + site[i, s + bit, j]
        bit *= 2


@_compile
def _absorb_rows(
    flat: np.ndarray, shapes: np.ndarray, terms: np.ndarray, ending: np.ndarray, limits: np.ndarray
) -> tuple:
    """Absorb rows into an MPS, given as its sites end to end and their shapes.

    Each row of ``terms`` holds its sites' (2, dimension) arrays end to end, ``ending`` masks the
    slots to sum over after each row, and ``limits`` holds the largest size of each bond. Returns
    the MPS in the same form, the ln of the scale taken out, and the discarded weight.
    """
    sites, end = [], 0
    for y in range(len(shapes)):
        start, end = end, end + shapes[y, 0] * shapes[y, 1] * shapes[y, 2]
        sites.append(flat[start:end].reshape(shapes[y, 0], shapes[y, 1], shapes[y, 2]))
    log_scale, discarded, x = 0.0, 0.0, 0
    careful = x > 0  # a literal False would make numba compile the row twice
    while x < len(terms) and np.isfinite(log_scale):
        result, row_scale, row_discarded, resolved = _absorb_row(sites, terms[x], limits, careful)
        if resolved or careful:
            sites, log_scale, discarded = result, log_scale + row_scale, discarded + row_discarded
            for y in range(len(sites)):
                _sum_slots(sites[y], ending[x, y])
            x += 1
        careful = not resolved
    shapes, size = shapes.copy(), 0
    for y, site in enumerate(sites):
        shapes[y, 0], shapes[y, 1], shapes[y, 2] = site.shape
        size += site.size
    packed, end = np.empty((1, size), flat.dtype), 0
    for site in sites:
        _copy(packed, 0, end, site.reshape(1, site.size))
        end += site.size
    return packed[0], shapes, log_scale, discarded


def absorb(
    sites: list[np.ndarray],
    terms: list[np.ndarray],
    ending: np.ndarray,
    limits: np.ndarray,
    backend: str | None,
) -> BoundaryMPS:
    flat, shapes, log_scale, discarded = _absorb_rows(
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
    return BoundaryMPS(sites, log_scale, discarded)
