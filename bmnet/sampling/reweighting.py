"""Draw from a contraction's boundaries, weigh by the exact model, and look for what they miss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bmnet.exact.log_einsum import log_sum
from bmnet.model.spins import Conditional, Spins
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks
from bmnet.sampling.draws import Draws
from bmnet.sampling.modes import ModeFinder, Modes
from bmnet.sampling.weights import Weights, summarise
from bmnet.sweep.proposal import Proposal
from bmnet.sweep.two_sided import Contraction

_BLOCK = 512
_PROBES = 192
_OVERSAMPLING = 4
# A state counts as missed when the proposal reaches it this many times less often than it should.
_MISSED_RATIO = 16
_LEAST_SHARE, _LEAST_EFFECTIVE, _MOST_MISSED = 0.2, 50, 0.05


@dataclass(frozen=True)
class Reweighted:
    """``missed`` estimates the nats held by states that the proposal hardly ever reaches."""

    weights: Weights
    draws: Draws
    missed: float
    error: float
    details: dict[str, Any]
    reasons: list[str]


def reweigh(
    contraction: Contraction,
    count: int,
    seed: int,
    *,
    finder: ModeFinder | None = None,
    keep_states: bool = False,
) -> Reweighted:
    """Each block of draws has a stream of its own, so the threads do not matter."""
    spins, proposal = contraction.fused.grid.spins, Proposal(contraction)
    kept = proposal.is_column
    rng = np.random.default_rng(seed)
    modes = (finder or ModeFinder(spins)).find(spins, rng)
    probes, probe_log_q = _probes(modes, kept, rng)
    sizes = [min(_BLOCK, count - start) for start in range(0, count, _BLOCK)]
    tasks = [
        (size, int(rng.integers(2**63)), probes[: 0 if i else None]) for i, size in enumerate(sizes)
    ]
    shared = (proposal, Conditional(spins, kept), keep_states)
    states, log_p, log_q = map(
        np.concatenate, zip(*map_tasks(_block, shared, tasks, label="Sampling"), strict=True)
    )
    is_probe = np.zeros(len(log_p), bool)
    is_probe[sizes[0] : sizes[0] + len(probes)] = True
    draws = Draws(kept, states, (log_p - log_q)[~is_probe])
    weights = summarise(draws.log_weights)

    relative = log_p[is_probe].real - weights.log_mean
    unreached = relative - log_q[is_probe] > np.log(max(_MISSED_RATIO, count / 32))
    masses = (relative - probe_log_q)[unreached] - np.log(len(probes))
    missed = float(np.logaddexp.reduce(np.append(masses, 0.0)))
    unseen_floor = min(proposal.floor * len(contraction.fused.dims), 1 / count)
    error = weights.error + missed + unseen_floor + rounding_error(spins)

    reasons = weights.too_uneven(_LEAST_SHARE, _LEAST_EFFECTIVE)
    if missed > _MOST_MISSED:
        reasons.append(f"the boundaries miss states that would add about {missed:.2g} nats")
    details = {
        "discarded_weight": contraction.discarded,
        "effective_sample_size": weights.effective,
        "missed": missed,
    }
    if not spins.is_complex:
        reasons += modes.contradict(weights.log_mean, error)
        details["lower_bound"] = modes.bound
    return Reweighted(weights, draws, missed, error, details, reasons)


def reweigh_enough(
    contraction: Contraction, wanted: int, least: int, rng: np.random.Generator
) -> Reweighted:
    """Draw enough states to resample ``wanted`` of them with few repeats, within a limit."""
    count = max(_OVERSAMPLING * wanted, least)
    found = reweigh(contraction, count, int(rng.integers(2**63)), keep_states=True)
    if found.weights.effective >= 2 * wanted:
        return found
    count = int(min(3 * wanted / found.weights.share, 8 * count))
    return reweigh(contraction, count, int(rng.integers(2**63)), keep_states=True)


def rounding_error(spins: Spins) -> float:
    return 4e-16 * (spins.magnitude + spins.size)


def _block(shared: tuple[Proposal, Conditional, bool], task: tuple[int, int, np.ndarray]) -> tuple:
    (proposal, conditional, keep_states), (count, seed, probes) = shared, task
    states, log_q = proposal.draw(count, np.random.default_rng(seed), probes)
    log_p = conditional.summed_out(states * 1.0)
    advance(1)
    return states[: count if keep_states else 0], log_p, log_q


def _probes(
    modes: Modes, kept: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw states near the modes, and give the ln probability of each under that mixture."""
    # Softened, so that about one state in two has a spin that mean field had frozen flipped.
    means = modes.distinct(32)[:, kept] * (1 - 1 / (kept.sum() + 1))
    means = means[np.arange(_PROBES) % len(means)]
    states = np.where(rng.uniform(-1, 1, means.shape) < means, 1.0, -1.0)
    logs = states @ np.arctanh(means).T + 0.5 * np.log((1 - means**2) / 4).sum(axis=1)
    return states, log_sum(logs, 1) - np.log(_PROBES)
