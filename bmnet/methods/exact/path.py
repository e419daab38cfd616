"""Turn an order of indices into pairwise contractions, and count what they cost."""

import heapq
from collections.abc import Iterable, Sequence
from itertools import takewhile

from bmnet.runtime.limits import power_of_two


class Path:
    """``pairs`` are numbered as cotengra's ``ssa_path``.

    The tensors on an index are merged smallest first, which leaves two halves for a matrix product.

    Attributes:
        entries, flops: Summed over all the steps.
    """

    def __init__(
        self, order: list[int], leaves: Sequence[tuple[int, ...]], bits: Sequence[float]
    ) -> None:
        self.pairs: list[tuple[int, int]] = []
        self.entries = self.flops = 0.0
        self._bits, self._tensors = bits, [frozenset(leaf) for leaf in leaves]
        self._holders: list[set[int]] = [set() for _ in bits]
        for number, leaf in enumerate(leaves):
            for index in leaf:
                self._holders[index].add(number)
        self._unused = set(range(len(leaves)))
        done = 0
        while done < len(order):
            done += self._sum_front(order, done) or self._sum_one(order[done])
        self._merge(self._unused, set())

    def _sum_one(self, index: int) -> int:
        self._merge(self._holders[index], {index})
        return 1

    def _sum_front(self, order: list[int], start: int) -> int:
        """Sum out at once the coming indices that one tensor holds, if that is narrower.

        From one dense layer to the next, two tensors then each hold the old layer and half of the
        new one. One index at a time, a tensor would hold nearly all of both.
        """
        holders = self._holders[order[start]]
        front = max((self._tensors[n] for n in holders), key=self._size)
        group = set(takewhile(front.__contains__, order[start : start + len(front)]))
        numbers = set().union(*(self._holders[index] for index in group))
        outer = sorted(self._indices(numbers) - group)
        later = {n for n in numbers if not self._tensors[n].isdisjoint(outer[len(outer) // 2 :])}
        halves = (later, numbers - later)
        width = max(self._size(outer), *(self._size(self._indices(half)) for half in halves))
        if not all(halves) or width >= self._size(self._indices(holders) - {order[start]}):
            return 0
        self._merge({self._merge(half, set()) for half in halves}, group)
        return len(group)

    def _merge(self, numbers: set[int], summed: set[int]) -> int:
        queue = sorted(self._entry(number) for number in numbers)
        while len(queue) > 1:
            pair, number = (heapq.heappop(queue)[2], heapq.heappop(queue)[2]), len(self._tensors)
            involved = self._indices(pair)
            merged = involved if queue else involved - summed
            for index in merged:
                self._holders[index] = self._holders[index].difference(pair) | {number}
            self._unused.difference_update(pair)
            self._unused.add(number)
            self._tensors.append(merged)
            self.pairs.append(pair)
            self.entries += power_of_two(self._size(merged))
            self.flops += power_of_two(self._size(involved))
            heapq.heappush(queue, self._entry(number))
        return queue[0][2]

    def _entry(self, number: int) -> tuple[float, list[int], int]:
        return self._size(self._tensors[number]), sorted(self._tensors[number]), number

    def _indices(self, numbers: Iterable[int]) -> frozenset[int]:
        return frozenset().union(*(self._tensors[number] for number in numbers))

    def _size(self, indices: Iterable[int]) -> float:
        return sum(self._bits[index] for index in indices)
