"""Orders in which to sum out the bundles of a hypergraph.

cotengra's own search does well on lattices and badly on dense layers, where the best order sums out
whole layers. Orders are compared here, on sets alone, so that a hopeless model is known at once.
"""

import heapq
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bmnet.runtime.limits import power_of_two

# Past this width nothing can be contracted, and following the order further would only be slow.
HOPELESS_BITS = 64
_LAYER_FAVOUR = 1.5


@dataclass(frozen=True)
class Order:
    """``entries`` counts those of all intermediate tensors, and ``bits`` is log2 of the largest."""

    indices: list[int]
    entries: float
    bits: float


def best_order(leaves: Sequence[tuple[int, ...]], bits: Sequence[float], summed: int) -> Order:
    """Order the first ``summed`` indices; ``bits`` holds log2 of each index's size."""
    neighbours: list[set[int]] = [set() for _ in bits]
    for leaf in leaves:
        for index in leaf:
            neighbours[index].update(other for other in leaf if other != index)
    starts = _openings(neighbours, bits, summed)
    layered, *others = (_complete(start, neighbours, bits, summed) for start in starts)
    best = min([layered, *others], key=lambda order: (order.entries, order.bits))
    # Whole layers slice at no cost, which is worth more than a small saving.
    return layered if layered.entries < _LAYER_FAVOUR * best.entries else best


def _openings(
    neighbours: list[set[int]], bits: Sequence[float], summed: int
) -> Iterator[list[int]]:
    # Whole layers: a set of uncoupled bundles, those with the narrowest neighbourhoods first.
    uncoupled: list[int] = []
    blocked: set[int] = set()
    for index in sorted(range(summed), key=lambda i: sum(bits[j] for j in neighbours[i])):
        if index not in blocked:
            uncoupled.append(index)
            blocked |= neighbours[index]
    yield uncoupled
    yield []
    # A front that moves across a lattice.
    links = np.array([(i, j) for i in range(summed) for j in neighbours[i] if j < summed], np.int32)
    if len(links):
        graph = sparse.csr_array((np.ones(len(links)), tuple(links.T)), shape=(summed, summed))
        yield csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True).tolist()


def _complete(
    opening: list[int], graph: list[set[int]], bits: Sequence[float], summed: int
) -> Order:
    """Follow the opening, then always sum out the index that leaves the smallest tensor."""
    neighbours = [set(around) for around in graph]
    widths = [sum(bits[j] for j in around) for around in neighbours]
    queue = [(widths[i], i) for i in range(summed)]
    heapq.heapify(queue)
    done: dict[int, None] = {}
    entries, widest = 0.0, 0.0
    while len(done) < summed:
        if len(done) < len(opening):
            index = opening[len(done)]
        else:
            width, index = heapq.heappop(queue)
            if index in done or width != widths[index]:
                continue
        done[index] = None
        entries, widest = entries + power_of_two(widths[index]), max(widest, widths[index])
        if widest > HOPELESS_BITS:
            return Order([], math.inf, widest)
        for other in neighbours[index]:
            gained = neighbours[index] - neighbours[other] - {other}
            neighbours[other] |= gained
            neighbours[other].remove(index)
            widths[other] += sum(bits[j] for j in gained) - bits[index]
            if other < summed:
                heapq.heappush(queue, (widths[other], other))
    return Order(list(done), entries, widest)
