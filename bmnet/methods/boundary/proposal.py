"""The boundaries as a distribution over the columns' states, for importance sampling.

The columns that cross the middle are drawn from the product of the two boundaries, site by site
(Ferris and Vidal 2012).
From there we walk outward: a column that ended after some row is drawn from the boundary saved
before that row, times the row, given the columns known so far. Truncation can make a conditional
negative, so the proposal uses its size, plus a floor. The exact weights then correct for both.
"""

import numpy as np

from bmnet.methods.boundary.contraction import Contraction
from bmnet.methods.boundary.mps import BoundaryMPS

_MAX_FLOOR, _MIN_FLOOR = 1e-4, 1e-15


class Proposal:
    def __init__(self, contraction: Contraction) -> None:
        self.contraction, self.fused = contraction, contraction.fused
        self.floor = min(contraction.discarded, _MAX_FLOOR) + _MIN_FLOOR
        self.is_column = self.fused.layout.wires.is_column
        # Where no column passes, column_at is −1, which lands on a spare place at the end.
        self._place = np.append(np.cumsum(self.is_column) - 1, -1)

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Return ±1 states, (count, columns), and ln q of each."""
        walk = self._walk(_Walk(np.ones((count, self.is_column.sum())), rng, self.floor))
        return 1 - 2 * walk.bits[:, :-1], walk.log_q

    def log_probability(self, states: np.ndarray) -> np.ndarray:
        return self._walk(_Walk(states, None, self.floor)).log_q

    def _walk(self, walk: "_Walk") -> "_Walk":
        self._cross_middle(walk)
        for half in (self.contraction.top, self.contraction.bottom):
            for step in sorted(half.saved, reverse=True):
                self._cross_row(walk, half.saved[step], half.xs[step : step + 1], half.downward)
        return walk

    def _cross_middle(self, walk: "_Walk") -> None:
        fused, contraction = self.fused, self.contraction
        crossing = fused.crossing(fused.middle)
        places = np.where(crossing, self._place[fused.layout.column_at[fused.middle - 1]], -1)
        # States that agree so far share their vectors, and ``path`` says which those are.
        upper = lower = np.ones((1, 1))
        path = np.zeros(walk.size, int)
        for y, slots in enumerate(fused.slots):
            a, b = contraction.top.boundary.sites[y], contraction.bottom.boundary.sites[y]
            states = walk.options(places[slots], crossing[slots])[0]
            a, b = a[:, states], b[:, states]
            weights = _weights(upper, lower, a, b, contraction.right_overlaps[y + 1])
            choice = walk.choose(weights[path], places[slots][crossing[slots]])
            if y < len(fused.slots) - 1:
                taken, path = np.unique(path * len(states) + choice, return_inverse=True)
                before, choice = np.divmod(taken, len(states))
                upper, lower = _step(upper[before], a, choice), _step(lower[before], b, choice)

    def _cross_row(
        self, walk: "_Walk", boundary: BoundaryMPS, xs: np.ndarray, downward: bool
    ) -> None:
        fused = self.fused
        ending = fused.ending(xs, downward)[0]
        if not ending.any():
            return
        terms = fused.rows(xs, downward).terms[0]
        places = self._place[fused.layout.column_at[xs[0]]]
        options = [walk.options(places[slots], ending[slots]) for slots in fused.slots]
        drawn = [y for y, states in enumerate(options) if states.shape[1] > 1]
        # Vectors are (states, term, bond). rights[y] sums over what is still unknown beyond site y.
        rights = {len(options) - 1: np.ones((walk.size, 2, 1))}
        for y in range(len(options) - 1, drawn[0], -1):
            mirrored = boundary.sites[y].transpose(2, 1, 0)
            rights[y - 1] = _rescaled(_branch(rights[y], mirrored, terms[:, y], options[y]).sum(1))
        left = np.ones((walk.size, 2, 1))
        for y in range(drawn[-1] + 1):
            branches = _branch(left, boundary.sites[y], terms[:, y], options[y])
            choice = np.zeros(walk.size, int)
            if y in drawn:
                flat = branches.reshape(walk.size, branches.shape[1], -1)
                weights = (flat @ rights[y].reshape(walk.size, -1, 1))[:, :, 0]
                choice = walk.choose(weights, places[fused.slots[y]][ending[fused.slots[y]]])
            left = _rescaled(branches[np.arange(walk.size), choice])


class _Walk:
    """States as bits (1 for −1), and their ln q so far. With ``rng``, they are being drawn."""

    def __init__(self, states: np.ndarray, rng: np.random.Generator | None, floor: float) -> None:
        self.size, self.rng, self.floor = len(states), rng, floor
        self.bits = np.zeros((self.size, states.shape[1] + 1), np.int8)
        self.bits[:, :-1] = states < 0
        self.log_q = np.zeros(self.size)

    def options(self, places: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """List the states of a site that agree with its known slots, as (states, options)."""
        values = 1 << np.arange(len(places))[::-1]
        numbers = np.arange(2 * values[0])
        free = numbers[numbers & int(values[~unknown].sum()) == 0]
        return (self.bits[:, places[~unknown]] @ values[~unknown])[:, None] + free

    def choose(self, weights: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Pick an option for each state: at random, or the one that it has."""
        sizes, ones = np.abs(weights), np.ones(weights.shape[1])
        totals = sizes @ ones
        # A given state may lie where the boundaries vanish; any distribution will do there.
        sizes += np.where(totals > 1e-290, totals * (self.floor / len(ones)), 1.0)[:, None]
        totals, shifts = sizes @ ones, np.arange(len(places))[::-1]
        if self.rng is not None:
            thresholds = self.rng.random(self.size) * totals
            drawn = (sizes[:, :-1].cumsum(axis=1) <= thresholds[:, None]).sum(axis=1)
            self.bits[:, places] = (drawn[:, None] >> shifts) & 1
        choice = self.bits[:, places] @ (1 << shifts)
        self.log_q += np.log(sizes[np.arange(self.size), choice] / totals)
        return choice


def _spread(vectors: np.ndarray, site: np.ndarray) -> np.ndarray:
    """(n, left) times (left, s, right), for every s."""
    return (vectors @ site.reshape(len(site), -1)).reshape(len(vectors), *site.shape[1:])


def _weights(
    upper: np.ndarray, lower: np.ndarray, a: np.ndarray, b: np.ndarray, beyond: np.ndarray
) -> np.ndarray:
    """Join the two boundaries for each pair of vectors and each state of a site: (n, s)."""
    if beyond.size == 1:
        return (upper @ a[:, :, 0]) * (lower @ b[:, :, 0])
    joined = (a.reshape(-1, a.shape[2]) @ beyond).reshape(len(a), a.shape[1], -1)
    core = joined.swapaxes(0, 1) @ b.transpose(1, 2, 0)
    return (_spread(upper, core.swapaxes(0, 1)) @ lower[:, :, None])[:, :, 0]


def _groups(keys: np.ndarray) -> list[np.ndarray]:
    order = np.argsort(keys, kind="stable")
    ends = (np.flatnonzero(np.diff(keys[order])) + 1).tolist()
    return [order[a:b] for a, b in zip([0, *ends], [*ends, len(keys)], strict=True)]


def _step(vectors: np.ndarray, site: np.ndarray, choice: np.ndarray) -> np.ndarray:
    """Multiply each vector by the site's matrix for its own choice."""
    if site.size * len(choice) <= 2**19:
        return _rescaled(_spread(vectors, site)[np.arange(len(choice)), choice])
    result = np.empty((len(vectors), site.shape[2]), site.dtype)
    for group in _groups(choice):
        result[group] = vectors[group] @ site[:, choice[group[0]]]
    return _rescaled(result)


def _branch(
    vectors: np.ndarray, site: np.ndarray, terms: np.ndarray, options: np.ndarray
) -> np.ndarray:
    """Take (n, term, left) through a site of boundary times row: (n, option, term, right)."""
    count, width = options.shape
    result = np.empty((count, 2, width, site.shape[2]), site.dtype)
    for group in _groups(options[:, 0]):
        matrices = site[:, options[group[0]]].reshape(len(site), -1)
        result[group] = (vectors[group].reshape(-1, len(site)) @ matrices).reshape(
            -1, *result.shape[1:]
        )
    return result.swapaxes(1, 2) * terms.T[options][..., None]


def _rescaled(vectors: np.ndarray) -> np.ndarray:
    flat = vectors.reshape(len(vectors), -1)
    sizes = np.abs(flat) @ np.ones(flat.shape[1])
    return (flat / np.where(sizes > 0, sizes, 1)[:, None]).reshape(vectors.shape)
