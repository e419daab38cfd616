"""Look for weight that a proposal misses.

Even weights show only that the proposal is right where it goes. So two more sets of states, found
without it, are weighed too: *probes* near the model's modes, and *wanderers*, which are draws that
the model's own Gibbs moves have carried on. One that the proposal reaches far too rarely points to
missed weight.
"""

from dataclasses import dataclass

import numpy as np

from bmnet.model.spins import Conditional
from bmnet.sampling.draws import Draws
from bmnet.sampling.modes import ModeFinder, draw_spins
from bmnet.sampling.weights import Weights, summarise
from bmnet.sweep.proposal import Proposal

_PROBES, _WANDERERS, _HINTS = 128, 64, 8
# A glass gets this many times the states, and wanderers find only about this part of its gaps.
_GLASSY_EFFORT, _GLASSY_SHORTFALL = 4, 5
# A state counts as missed when the proposal reaches it this many times less often than it should.
_MISSED_RATIO = 16


@dataclass(frozen=True)
class Gaps:
    """In nats: far too rarely drawn, weighed unlike any draw, and a lower bound on ln Z."""

    missed: float
    unseen: float
    bound: float


def find_gaps(
    proposal: Proposal,
    conditional: Conditional,
    finder: ModeFinder,
    draws: Draws,
    weights: Weights,
    rng: np.random.Generator,
) -> Gaps:
    spins, kept = proposal.fused.grid.spins, draws.kept
    effort = _GLASSY_EFFORT if finder.glassy else 1
    count = effort * _PROBES
    starts = np.empty((min(effort * _WANDERERS, len(draws.states)), spins.size))
    starts[:, kept] = draws.states[: len(starts)]
    starts[:, ~kept] = draw_spins(np.tanh(conditional.given(starts[:, kept])[1].real), rng)
    wanderers = finder.wander(spins, starts, rng)
    # With weak fields, the mirror image of a mode is often another one.
    modes = finder.find(spins, rng, np.vstack([wanderers[:_HINTS], -wanderers[: _HINTS // 2]]))
    wanderers = finder.jump(spins, wanderers, modes, rng)
    probes, log_r = modes.probes(kept, count, rng)
    states = np.vstack([probes, wanderers[:, kept]])
    log_p, log_q = conditional.summed_out(states).real, proposal.log_probability(states)
    unreached = log_p - log_q - weights.log_mean > np.log(max(_MISSED_RATIO, weights.count / 32))
    # With complex parameters the sweeps follow only the real parts, so their share says nothing.
    strayed = 0.0 if spins.is_complex else float(unreached[count:].mean())

    log_p, log_q, unreached = log_p[:count], log_q[:count], unreached[:count]
    # Each probe stands for this much of the true distribution, and of the proposal.
    true, proposed = (logs - log_r - np.log(count) for logs in (log_p - weights.log_mean, log_q))
    outside = np.logaddexp.reduce(true[unreached], initial=-np.inf)
    if finder.glassy and not unreached.all():
        # Probes cover only a few of a glass's modes, in the gaps as elsewhere.
        outside -= min(np.logaddexp.reduce(true[~unreached]), 0)
        strayed *= _GLASSY_SHORTFALL
    missed = float(np.logaddexp(outside, 0))
    drawn = draws.log_weights.real
    unlike = ((log_p - log_q > drawn.max()) | (log_p - log_q < drawn.min())) & ~unreached
    unseen = np.abs(np.exp(true[unlike]) - np.exp(proposed[unlike])).sum()
    bound = max(modes.bound, summarise(log_p - log_r).safe_floor)
    return Gaps(max(missed, strayed), missed + float(np.log1p(unseen)), bound)
