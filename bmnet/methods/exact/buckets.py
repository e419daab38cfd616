"""Sum out one spin at a time, for long and narrow two-valued models: chains, trees and strips.

Their tensors are tiny and many, so building a contraction tree would cost far more than the sums.
This is bucket elimination (Koller and Friedman 2009, chapter 9). When its turn comes, a spin s has
ln weight = rest + pull × s, where both are tables over its *scope*: the later spins that it is
linked to. It hands rest + ln 2 cosh(pull) to the first of those. Read backward, the pulls are the
conditional distributions of the spins, which give moments and draws.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from bmnet.core.spins import Spins
from bmnet.core.units import log_2cosh
from bmnet.runtime.progress import advance

_STEPS_PER_CHECK = 64


@dataclass(slots=True)
class _Bucket:
    """Tables have an axis for each spin of the scope, in the order of elimination, then the cases.

    Attributes:
        pairs: The number of each pair with a later spin, and that spin's ±1 along its axis.
        children: Each spin that hands its table here, and that table's shape for broadcasting.
    """

    spin: int
    scope: list[int] = field(default_factory=list)
    pairs: list[tuple[int, np.ndarray]] = field(default_factory=list)
    children: list[tuple[int, tuple[int, ...]]] = field(default_factory=list)


class Buckets:
    """Answers as ``Slices`` does, for batches of ``batch_cases`` rows of fields."""

    def __init__(self, spins: Spins, order: np.ndarray, batch_cases: int) -> None:
        self._couplings, self.batch_cases = spins.couplings.tolist(), batch_cases
        turn = np.argsort(order).tolist()
        later: list[dict[int, int]] = [{} for _ in turn]
        for pair, (a, b) in enumerate(
            zip(spins.first.tolist(), spins.second.tolist(), strict=True)
        ):
            early, late = (a, b) if turn[a] < turn[b] else (b, a)
            later[early][late] = pair
        signs = [np.array([1.0, -1.0]).reshape(2, *[1] * after) for after in range(32)]
        waiting: list[list[_Bucket]] = [[] for _ in turn]
        self._buckets = [_Bucket(spin) for spin in order.tolist()]
        for bucket in _each(self._buckets):
            pairs, children = later[bucket.spin], waiting[bucket.spin]
            linked = set(pairs).union(*(child.scope[1:] for child in children))
            scope = bucket.scope = sorted(linked, key=turn.__getitem__)
            bucket.pairs = [(n, signs[len(scope) - scope.index(s)]) for s, n in pairs.items()]
            for child in children:
                shape = (2, *(1 + (spin in child.scope) for spin in scope), -1)
                bucket.children.append((child.spin, shape))
            if scope:
                waiting[scope[0]].append(bucket)

    @property
    def details(self) -> dict[str, Any]:
        widths = np.array([len(bucket.scope) for bucket in self._buckets])
        return {"width": float(widths.max()), "flops": float(np.sum(2.0 * 2**widths)), "slices": 1}

    def log_z(self, fields: np.ndarray, pulls: dict[int, np.ndarray] | None = None) -> np.ndarray:
        """``pulls`` is filled in, if it is given."""
        by_spin = fields.T.copy()
        tables: dict[int, np.ndarray] = {}
        for bucket in _each(self._buckets):
            rest, pull = 0.0, by_spin[bucket.spin]
            for pair, signs in bucket.pairs:
                pull = pull + self._couplings[pair] * signs
            for child, shape in bucket.children:
                halves = tables.pop(child).reshape(shape) / 2
                rest, pull = rest + (halves[0] + halves[1]), pull + (halves[0] - halves[1])
            if pulls is not None:
                pulls[bucket.spin] = pull
            tables[bucket.spin] = rest + log_2cosh(pull)
        return np.sum(list(tables.values()), axis=0)

    def moments(self, fields: np.ndarray, weights: np.ndarray) -> tuple:
        """Return ln Z and the means of each case, and the weighted sums of means and products."""
        pulls: dict[int, np.ndarray] = {}
        log_z, cases = self.log_z(fields, pulls), len(fields)
        means, products = np.empty(fields.T.shape), np.empty(len(self._couplings))
        posteriors: dict[int, np.ndarray] = {}
        for bucket in _each(self._buckets[::-1]):
            of_scope = posteriors.pop(bucket.spin, 1.0)
            signed = of_scope * np.tanh(pulls.pop(bucket.spin))
            by_state = signed.reshape(-1, cases)
            means[bucket.spin] = np.ones(len(by_state)) @ by_state
            weighted = (by_state @ weights).reshape(*signed.shape[:-1], 1)
            for pair, signs in bucket.pairs:
                products[pair] = (weighted * signs).sum()
            joint = np.array([of_scope + signed, of_scope - signed]) / 2
            for child, shape in bucket.children:
                kept = [axis for axis, size in enumerate(shape) if size != 1]
                posteriors[child] = np.einsum(joint, range(len(shape)), kept)
        return log_z, means.T, means @ weights, products

    def draw(self, fields: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
        pulls: dict[int, np.ndarray] = {}
        self.log_z(fields, pulls)
        is_down = np.empty((len(self._buckets), count), np.int8)
        for bucket in _each(self._buckets[::-1]):
            means = np.tanh(pulls.pop(bucket.spin)[(*is_down[bucket.scope], 0)])
            is_down[bucket.spin] = rng.uniform(-1, 1, count) >= means
        return 1 - 2 * is_down.T


def _each(buckets: list[_Bucket]) -> Iterator[_Bucket]:
    for start in range(0, len(buckets), _STEPS_PER_CHECK):
        yield from buckets[start : start + _STEPS_PER_CHECK]
        advance()
