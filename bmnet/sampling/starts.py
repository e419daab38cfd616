"""Where annealing starts, and how it spaces its steps. Both decide whether it finds every mode."""

import numpy as np

from bmnet.model.spins import Spins
from bmnet.sampling.annealing import SEGMENTS, Chains, segment_ends
from bmnet.sampling.modes import Modes

# Means are shrunk by this factor, so that no spin starts frozen.
_SOFTENING = 0.99
_DATA_ROWS, _DATA_SWEEPS = 1000, 4


def means_given_data(spins: Spins, given: np.ndarray, signs: np.ndarray) -> np.ndarray:
    """Complete evenly spaced data rows by mean field. ``signs`` is 0 where a value is missing."""
    known = np.zeros((spins.size, len(signs)))
    known[given] = signs.T
    means = known
    for _ in range(_DATA_SWEEPS):
        means = np.where(known != 0, known, np.tanh(spins.fields[:, None] + spins.matrix @ means))
    return means.T


def typical_rows(table: np.ndarray) -> np.ndarray:
    return table[:: -(-len(table) // _DATA_ROWS)]


def candidate_bases(modes: Modes, data_means: np.ndarray | None) -> dict[str, np.ndarray]:
    """Fields of independent spins to start from, the usual favourite first.

    The best mode alone is no candidate: chains that start there stay, and look converged.
    """
    best = np.argsort(-modes.bounds, kind="stable")[: len(modes.bounds) // 4]
    means = {} if data_means is None else {"data": data_means.mean(axis=0)}
    means |= {"modes": modes.distinct.mean(axis=0), "best modes": modes.means[best].mean(axis=0)}
    means["uniform"] = np.zeros(modes.means.shape[1])
    return {name: np.arctanh(_SOFTENING * values) for name, values in means.items()}


def even_schedule(steps: int) -> np.ndarray:
    return np.linspace(0, 1, steps + 1)


def adapted_schedule(steps: int, pilot: Chains, pilot_steps: int) -> np.ndarray:
    """Spend half of the steps evenly, and half where an evenly spaced pilot's weights spread."""
    spread = pilot.gains.std(axis=1)
    if pilot_steps < 4 * SEGMENTS or not spread.any():
        return even_schedule(steps)
    effort = np.concatenate([[0], np.cumsum(spread + spread.mean())])
    return np.interp(
        even_schedule(steps), effort / effort[-1], segment_ends(pilot_steps) / pilot_steps
    )
