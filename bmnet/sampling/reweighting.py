"""Draw from a contraction's boundaries, weigh by the exact model, and look for what they miss.

Even weights show only that the proposal is right where it goes. So two more sets of states, found
without it, are weighed too: states near the model's modes, and draws that the model's own Gibbs
sweeps have moved. One that the proposal reaches far too rarely points to missed weight.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bmnet.model.spins import Conditional, Spins
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks
from bmnet.sampling.draws import Draws
from bmnet.sampling.modes import ModeFinder, draw_spins
from bmnet.sampling.weights import Weights, summarise
from bmnet.sweep.proposal import Proposal
from bmnet.sweep.two_sided import Contraction

_BLOCK = 512
_PROBES, _WANDERERS, _HINTS = 128, 64, 8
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
    kept, rng = proposal.is_column, np.random.default_rng(seed)
    conditional, finder = Conditional(spins, kept), finder or ModeFinder(spins)
    tasks = [
        (min(_BLOCK, count - start), int(rng.integers(2**63)), keep_states or start == 0)
        for start in range(0, count, _BLOCK)
    ]
    blocks = map_tasks(_block, (proposal, conditional), tasks, label="Sampling")
    draws = Draws(kept, *map(np.concatenate, zip(*blocks, strict=True)))
    weights = summarise(draws.log_weights)

    gaps = _gaps(proposal, conditional, finder, draws, weights, rng)
    unseen_floor = min(proposal.floor * len(contraction.fused.dims), 1 / count)
    missed = gaps.missed
    error = weights.error + max(missed, gaps.unseen) + unseen_floor + rounding_error(spins)

    reasons = weights.too_uneven(_LEAST_SHARE, _LEAST_EFFECTIVE)
    if missed > _MOST_MISSED:
        reasons.append(f"the boundaries miss states that would add at least {missed:.2g} nats")
    details = {
        "discarded_weight": contraction.discarded,
        "effective_sample_size": weights.effective,
        "missed": missed,
    }
    if not spins.is_complex:
        reasons += weights.below(gaps.bound, error)
        details["lower_bound"] = gaps.bound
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


def _block(shared: tuple[Proposal, Conditional], task: tuple[int, int, bool]) -> tuple:
    (proposal, conditional), (count, seed, keep_states) = shared, task
    states, log_q = proposal.draw(count, np.random.default_rng(seed))
    log_weights = conditional.summed_out(states * 1.0) - log_q
    advance(1)
    return states[: count if keep_states else 0].copy(), log_weights


@dataclass(frozen=True)
class _Gaps:
    """In nats: far too rarely drawn, weighed unlike any draw, and a lower bound on ln Z."""

    missed: float
    unseen: float
    bound: float


def _gaps(
    proposal: Proposal,
    conditional: Conditional,
    finder: ModeFinder,
    draws: Draws,
    weights: Weights,
    rng: np.random.Generator,
) -> _Gaps:
    spins, kept = proposal.fused.grid.spins, draws.kept
    starts = np.empty((min(_WANDERERS, weights.count), spins.size))
    starts[:, kept] = draws.states[: len(starts)]
    starts[:, ~kept] = draw_spins(np.tanh(conditional.given(starts[:, kept])[1].real), rng)
    wanderers = finder.wander(spins, starts, rng)
    modes = finder.find(spins, rng, wanderers[:_HINTS])
    probes, log_r = modes.probes(kept, _PROBES, rng)
    states = np.vstack([probes, wanderers[:, kept]])
    log_p, log_q = conditional.summed_out(states).real, proposal.log_probability(states)
    unreached = log_p - log_q - weights.log_mean > np.log(max(_MISSED_RATIO, weights.count / 32))
    # With complex parameters the sweeps follow only the real parts, so their share says nothing.
    strayed = 0.0 if spins.is_complex else float(unreached[_PROBES:].mean())

    log_p, log_q, drawn = log_p[:_PROBES], log_q[:_PROBES], draws.log_weights.real
    unlike = (log_p - log_q > drawn.max()) | (log_p - log_q < drawn.min())
    # Each probe stands for this much of the true distribution, and of the proposal.
    true, proposed = (logs - log_r - np.log(_PROBES) for logs in (log_p - weights.log_mean, log_q))
    missed = float(np.logaddexp.reduce(np.append(true[unreached[:_PROBES]], 0.0)))
    unlike &= ~unreached[:_PROBES]
    unseen = np.abs(np.exp(true[unlike]) - np.exp(proposed[unlike])).sum()
    bound = max(modes.bound, summarise(log_p - log_r).safe_floor)
    return _Gaps(max(missed, strayed), missed + float(np.log1p(unseen)), bound)
