"""Combine the parts of a sum, such as slices or blocks, in constant memory."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from bmnet.exact.log_einsum import log_sum


def add_logs(logs: Iterable[Any]) -> np.ndarray:
    """ln Σ exp over real or complex arrays of one shape."""
    pending: list[Any] = []
    for log in logs:
        pending.append(log)
        if len(pending) == 64:
            pending = [log_sum(np.array(pending), 0)]
    return log_sum(np.array(pending), 0)


def mix(parts: Iterable[tuple[Any, list[np.ndarray]]]) -> tuple[Any, list[np.ndarray]]:
    """Given each part's ln weight and averages, return those of the whole.

    Where ln weights are vectors, they match the first axis of every average.
    """
    iterator = iter(parts)
    total, averages = next(iterator)
    for log_weight, others in iterator:
        total = np.logaddexp(total, log_weight)
        share = np.exp(log_weight - total)
        averages = [a + (share * (b - a).T).T for a, b in zip(averages, others, strict=True)]
    return total, averages


def share_out(log_weights: np.ndarray, count: int, rng: np.random.Generator) -> list[tuple]:
    """Divide draws among parts at random: (part, its number of draws, its own seed)."""
    counts = rng.multinomial(count, _probabilities(log_weights))
    return [(int(i), int(counts[i]), int(rng.integers(2**63))) for i in np.flatnonzero(counts)]


def _probabilities(log_weights: np.ndarray) -> np.ndarray:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()
