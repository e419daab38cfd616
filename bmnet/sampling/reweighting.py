"""Draw from a contraction's boundaries, and weigh the draws by the exact model."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bmnet.errors import CostError
from bmnet.model.spins import Conditional, Spins
from bmnet.runtime.limits import describe_bytes, memory_limit
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks
from bmnet.sampling.draws import OVERSAMPLING, Draws
from bmnet.sampling.gaps import find_gaps
from bmnet.sampling.modes import ModeFinder
from bmnet.sampling.weights import Weights, summarise
from bmnet.sweep.proposal import Proposal
from bmnet.sweep.two_sided import Contraction, one_sided_spread

_BLOCK = 512
_SLIGHT = 0.02
_LEAST_SHARE, _LEAST_EFFECTIVE, _MOST_MISSED, _MOST_SPREAD = 0.2, 50, 0.05, 0.5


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
    needed = count * (48.0 + 2 * keep_states * int(kept.sum()))
    if needed > memory_limit():
        raise CostError(
            f"{count} draws need about {describe_bytes(needed)} of memory, and the limit is "
            f"{describe_bytes(memory_limit())}. Ask for fewer samples."
        )
    conditional, finder = Conditional(spins, kept), finder or ModeFinder(spins)
    tasks = [
        (min(_BLOCK, count - start), int(rng.integers(2**63)), keep_states or start == 0)
        for start in range(0, count, _BLOCK)
    ]
    blocks = map_tasks(_block, (proposal, conditional), tasks, label="Sampling")
    draws = Draws(kept, *map(np.concatenate, zip(*blocks, strict=True)))
    weights = summarise(draws.log_weights)

    gaps = find_gaps(proposal, conditional, finder, draws, weights, rng)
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
    if finder.glassy and contraction.discarded > 0 and not reasons:
        # No search is sure to find a glass's modes, so see how much truncation matters here.
        spread = one_sided_spread(contraction)
        error, details["one_sided_spread"] = error + min(spread, _MOST_SPREAD), spread
        if spread > _MOST_SPREAD:
            reasons.append(f"sweeps from one side alone differ by {spread:.2g} nats")
    if not spins.is_complex:
        # A slight excess, which chance brings about in a long table of rows, only widens the error.
        reasons += weights.below(gaps.bound - _SLIGHT, error)
        error = max(error, gaps.bound - weights.log_mean)
        details["lower_bound"] = gaps.bound
    return Reweighted(weights, draws, missed, error, details, reasons)


def reweigh_enough(
    contraction: Contraction, wanted: int, least: int, rng: np.random.Generator
) -> Reweighted:
    """Draw enough states to resample ``wanted`` of them with few repeats, within a limit."""
    count = max(OVERSAMPLING * wanted, least)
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
