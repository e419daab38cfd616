"""The weights of all states of a few spins, block by block, with the others summed out.

The enumerated spins split into *high* and *low* ones. A summed-out spin feels h from the high ones
and its own field, and l from the low ones, and contributes

    2 cosh(h + l) = exp(|h| − l) · (exp(h − |h|) · exp(2l) + exp(−h − |h|)),

so the exponentials of each half are tabulated, and only products remain.
"""

from dataclasses import dataclass

import numpy as np

from bmnet.core.spins import Spins, log_2cosh, spin_table, states_of

_LOW_BITS, _LANES = 10, 128
# With |l| below the first, four factors fit in a float; rescaling keeps products in the second.
_LOW_RANGE, _PRODUCT_RANGE = 70.0, 650.0
_BLOCK_STATES, _BLOCK_FACTORS, _TABLE_ENTRIES = 2**16, 2**27, 2**22
# States this far below the block's total add nothing to a mean in double precision.
_NEGLIGIBLE = 1e-22


@dataclass(frozen=True)
class Block:
    """Consecutive states of the high spins, (high, bits), and ln weights, (high, low)."""

    states: np.ndarray
    log_weights: np.ndarray
    plus: np.ndarray
    minus: np.ndarray


class Blocks:
    """The couplings of an enumeration; the fields are given with each call."""

    def __init__(self, spins: Spins, summed: np.ndarray) -> None:
        self.summed, enumerated = np.flatnonzero(summed), np.flatnonzero(~summed)
        weights = spins.dense_block(enumerated, self.summed)
        order = np.argsort(np.abs(weights).max(axis=1, initial=0), kind="stable")
        reach = np.abs(weights[order]).cumsum(axis=0)
        low_bits = min(
            int((reach.max(axis=1, initial=0) <= _LOW_RANGE).sum()),
            _LOW_BITS,
            (_TABLE_ENTRIES // (len(self.summed) + 1)).bit_length(),
        )
        self.low, self.high = enumerated[order[:low_bits]], enumerated[order[low_bits:]]
        self.low_states = spin_table(low_bits)
        self._high_weights = weights[order[low_bits:]]
        self._low_pull = weights[order[:low_bits]].T @ self.low_states.T
        among = spins.dense_block(enumerated[order], enumerated[order])
        self._among_high, self._across = among[low_bits:, low_bits:], among[low_bits:, :low_bits]
        self._low_energy = _quadratic(self.low_states, among[:low_bits, :low_bits])
        self._is_complex = spins.is_complex
        if not self._is_complex:
            self._tabulate()
        factors = len(self.low_states) * (len(self.summed) + 1) * (64 if spins.is_complex else 1)
        step = min(
            _BLOCK_STATES // len(self.low_states),
            _BLOCK_FACTORS // factors,
            2**18 // (len(self.summed) + 1),
        )
        self.step = max(step, 1)
        self.starts = range(0, 2 ** len(self.high), self.step)

    def _tabulate(self) -> None:
        # Spins that pad the count to a multiple of four contribute the factor 0 × 1 + 1.
        self._padding = -len(self.summed) % 4
        pull = np.pad(self._low_pull, ((0, self._padding), (0, 0)))
        lanes = min(_LANES, len(self.low_states))
        table = np.exp(2 * pull).reshape(len(pull), pull.shape[1] // lanes, lanes)
        self._table = np.ascontiguousarray(table.swapaxes(0, 1))
        self._low_energy = self._low_energy - pull.sum(axis=0)
        ranges = (2 * pull.max(axis=1) + np.log(2)).reshape(-1, 4).sum(axis=1)
        self._rescale, used = np.zeros(len(ranges), bool), 0.0
        for i, needed in enumerate(ranges):
            self._rescale[i] = used + needed > _PRODUCT_RANGE
            used = needed if self._rescale[i] else used + needed

    def block(self, fields: np.ndarray, start: int) -> Block:
        states = states_of(
            np.arange(start, min(start + self.step, self.starts.stop)), len(self.high)
        )
        pull = fields[self.summed] + states @ self._high_weights
        by_high = states @ fields[self.high] + _quadratic(states, self._among_high)
        if self._is_complex:
            logs, plus, minus = log_2cosh(pull[:, :, None] + self._low_pull).sum(axis=1), pull, pull
        else:
            logs, plus, minus = self._log_products(pull)
            by_high += np.abs(pull).sum(axis=1)
        logs += by_high[:, None]
        logs += self._low_energy + self.low_states @ fields[self.low]
        if self._across.any():
            logs += (states @ self._across) @ self.low_states.T
        return Block(states, logs, plus, minus)

    def _log_products(self, pull: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        from bmnet.methods.enumerate.kernel import multiply_factors

        plus = np.zeros((len(pull), pull.shape[1] + self._padding))
        minus = np.ones_like(plus)
        size = np.abs(pull)
        np.exp(pull - size, out=plus[:, : pull.shape[1]])
        np.exp(-pull - size, out=minus[:, : pull.shape[1]])
        products, exponents = multiply_factors(plus, minus, self._table, self._rescale)
        logs = np.log(products, out=products)
        if self._rescale.any():
            logs += np.log(2) * exponents
        return logs.reshape(len(pull), -1), plus, minus

    def moments(self, block: Block) -> tuple[float, list[np.ndarray]]:
        """A block's ln weight, and ⟨a b⟩ for a in (high, low, summed), b in (1, high, low)."""
        from bmnet.methods.enumerate.kernel import weigh_minus

        peak = block.log_weights.max()
        p = np.exp(block.log_weights - peak)
        total = p.sum()
        p /= total
        high, low = np.insert(block.states, 0, 1, axis=1), self.low_states
        cross = high.T @ p @ low
        enumerated = np.block(
            [[(high.T * p.sum(axis=1)) @ high, cross], [cross.T, (low.T * p.sum(axis=0)) @ low]]
        )
        tiled = p.reshape(len(p), len(self._table), -1)
        by_high, by_low = weigh_minus(
            block.plus, block.minus, self._table, tiled, tiled.max(axis=2) > _NEGLIGIBLE
        )
        with_low = (by_low @ low.reshape(len(by_low), by_low.shape[2], -1 if low.size else 0)).sum(
            axis=0
        )
        summed = enumerated[0] - 2 * np.hstack([by_high.T @ high, with_low])[: len(self.summed)]
        return peak + np.log(total), [np.vstack([enumerated[1:], summed])]


def _quadratic(states: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    return 0.5 * ((states @ couplings) * states).sum(axis=1)
