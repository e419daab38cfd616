"""Where annealing starts, and how it spaces its steps. Both decide whether it finds every mode.

A start is a *base*: independent spins with chosen means, such as the data's (Salakhutdinov and
Murray 2008). The variance of ln weight is least when each step adds the same share of it.
"""

import numpy as np

from bmnet.core.spins import Spins
from bmnet.diagnostics.modes import Modes
from bmnet.diagnostics.weights import summarise
from bmnet.methods.ais.annealing import SEGMENTS, Chains, segment_ends

# Means are shrunk by this factor, so that no spin starts frozen.
_SOFTENING = 0.99
_DATA_CASES, _DATA_SWEEPS = 1000, 4


def means_given_data(spins: Spins, signs: np.ndarray) -> np.ndarray:
    """Complete evenly spaced data cases, (cases, spins) with 0 where unknown, by mean field."""
    known = np.ascontiguousarray(signs[:: -(-len(signs) // _DATA_CASES)].T, float)
    means = known
    for _ in range(_DATA_SWEEPS):
        means = np.where(known != 0, known, np.tanh(spins.fields[:, None] + spins.matrix @ means))
    return means.T


def candidate_bases(modes: Modes, data_means: np.ndarray | None) -> dict[str, np.ndarray]:
    """Fields of independent spins to start from, the usual favourite first.

    The best mode alone is no candidate: chains that start there stay, and look converged.
    """
    best = np.argsort(-modes.bounds, kind="stable")[: len(modes.bounds) // 4]
    means = {} if data_means is None else {"data": data_means.mean(axis=0)}
    means |= {"modes": modes.distinct.mean(axis=0), "best modes": modes.means[best].mean(axis=0)}
    means["uniform"] = np.zeros(modes.means.shape[1])
    return {name: np.arctanh(_SOFTENING * values) for name, values in means.items()}


def best_start(pilots: dict[str, Chains]) -> str:
    """Keep the first start unless another one finds clearly more weight."""
    found = {name: summarise(pilot.log_z) for name, pilot in pilots.items()}
    best = next(iter(found))
    for name, weights in found.items():
        if weights.log_mean - found[best].log_mean > 2 * np.hypot(weights.error, found[best].error):
            best = name
    return best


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
