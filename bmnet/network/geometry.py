"""Coordinates for the spins of a sparse, connected graph, from the graph alone.

Each function offers a few pairs of coordinates, at right angles and in several directions.
"""

import numpy as np
from numpy.polynomial.chebyshev import chebvander
from scipy import sparse
from scipy.sparse import csgraph, linalg

Axes = tuple[np.ndarray, np.ndarray]

_ITERATIONS, _MOST_HARMONICS = 6, 12


def distance_axes(adjacency: sparse.csr_array) -> list[Axes]:
    """Differences of distances to far-apart spins, which follow a square lattice exactly."""
    degrees = np.diff(adjacency.indptr)

    def between_ends(among: np.ndarray) -> np.ndarray:
        source, distances = among[0], []
        for _ in range(3):
            distances.append(csgraph.dijkstra(adjacency, indices=source))
            # Of equally far spins, one with few neighbours is likely a corner.
            source = among[np.lexsort((-degrees[among], distances[-1][among]))[-1]]
        return distances[1] - distances[2]

    along = between_ends(np.arange(len(degrees)))
    return _turned(along, between_ends(np.flatnonzero(np.abs(along) <= 1)))


def smooth_axes(adjacency: sparse.csr_array) -> list[Axes]:
    """Low eigenvectors of the Laplacian (Hall 1970), which suit irregular graphs."""
    first, second = distance_axes(adjacency)[0]
    size = len(first)
    # On a long strip, harmonics of the first coordinate are smoother than the second one.
    aspect = np.ptp(first) / (np.ptp(second[np.abs(first) <= 1]) + 1)
    harmonics = np.clip(round(aspect), 1, _MOST_HARMONICS)
    shifted = csgraph.laplacian(adjacency) + sparse.eye_array(size) / size**2
    solve = linalg.splu(sparse.csc_array(shifted), diag_pivot_thresh=0).solve
    for _ in range(_ITERATIONS):
        first, second = solve(np.column_stack([first - first.mean(), second - second.mean()])).T
        first = 2 * (first - first.mean()) / np.ptp(first)
        basis = np.linalg.qr(np.column_stack([chebvander(first, harmonics), second]))[0]
        first, second = basis[:, 1], basis[:, -1]
    # On a square, any mixture of the two is as smooth. The corners show where its axes lie.
    points = first + 1j * second
    points *= np.exp(-0.25j * np.angle(-np.sum(points**4)))
    # Ranks spread the spins evenly, and rounding keeps those level that symmetry makes so.
    rounded = np.round([points.real, points.imag], 9)
    return _turned(*(np.searchsorted(np.sort(each), each) for each in rounded))


def _turned(u: np.ndarray, v: np.ndarray) -> list[Axes]:
    return [(u, v), (v, u), (u + v, u - v), (u - v, u + v)]
