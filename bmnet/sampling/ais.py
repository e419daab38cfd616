"""One run of annealed importance sampling, with the cross-checks that catch a missed mode."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bmnet.errors import CostError
from bmnet.model.spins import Conditional, Spins
from bmnet.runtime.limits import describe_bytes, describe_time, memory_limit, seconds_limit
from bmnet.sampling.annealing import Annealer, Chains, Run
from bmnet.sampling.draws import Draws
from bmnet.sampling.modes import ModeFinder, Modes, draw_spins
from bmnet.sampling.starts import adapted_schedule, candidate_bases, even_schedule
from bmnet.sampling.weights import Weights, summarise

# Shares of steps × chains, which add up to a tenth.
_PILOT_SHARE, _REVERSE_SHARE = 0.07, 0.03
_CHECK_CHAINS, _LEAST_CHECK_STEPS, _PROBES = 16, 10, 1024
_LEAST_SHARE, _LEAST_EFFECTIVE = 0.15, 12
# The cross-checks know only a few of a glass's modes, so the weights must vouch for themselves.
_LEAST_GLASSY_SHARE = 0.5
# An unbiased estimate exceeds Z by this many nats at most once in 150 runs (Markov's inequality).
_IMPLAUSIBLE = 5.0
_FLOAT32 = 2e-8


@dataclass(frozen=True)
class Annealed:
    weights: Weights
    draws: Draws
    error: float
    details: dict[str, Any]
    reasons: list[str]


def annealed(
    spins: Spins, steps: int, chains: int, seed: int, data_means: np.ndarray | None, executor: Any
) -> Annealed:
    rng, annealer = np.random.default_rng(seed), Annealer(spins)
    seconds, limit = steps * chains * annealer.step_seconds, seconds_limit(executor)
    needed = 40.0 * steps + 20.0 * chains * spins.size
    if seconds > limit or needed > memory_limit():
        raise CostError(
            f"AIS with {steps} steps and {chains} chains needs about {describe_time(seconds)} and "
            f"{describe_bytes(needed)}; the limits are {describe_time(limit)} and "
            f"{describe_bytes(memory_limit())}. Use fewer, or more machines with executor=."
        )
    hints = None if data_means is None else data_means[:: -(-len(data_means) // 16)]
    finder = ModeFinder(spins)
    modes = finder.find(spins, rng, hints)
    bases = candidate_bases(modes, data_means)
    check_chains = min(_CHECK_CHAINS, chains)

    def new_seed() -> int:
        return int(rng.integers(2**63))

    pilot_steps = int(_PILOT_SHARE * steps * chains / (len(bases) * check_chains))
    pilots: dict[str, Chains] = {}
    start, betas = next(iter(bases)), even_schedule(steps)
    if pilot_steps > 0:
        runs = [
            Run(base, even_schedule(pilot_steps), check_chains, new_seed())
            for base in bases.values()
        ]
        pilots = dict(zip(bases, annealer.run(runs, executor, "Trying starts"), strict=True))
        start = _best_start(pilots)
        betas = adapted_schedule(steps, pilots[start], pilot_steps)
    (main,) = annealer.run([Run(bases[start], betas, chains, new_seed())], executor)
    weights = summarise(main.log_z)
    rugged = len(modes.distinct) > 1
    # Uneven weights understate their spread, and among modes a fate that no chain met can hide.
    error = weights.error / weights.share**0.25 + (1 / chains if rugged else 0)
    error += _FLOAT32 * (spins.magnitude - abs(spins.constant) + spins.size)
    bound = max(modes.bound, _mixture_bound(spins, annealer.kept, modes, rng))

    least_share = _LEAST_GLASSY_SHARE if finder.glassy else _LEAST_SHARE
    reasons = weights.too_uneven(least_share, _LEAST_EFFECTIVE) + weights.below(bound, error)
    details: dict[str, Any] = {
        "start": start,
        "effective_sample_size": weights.effective,
        "lower_bound": bound,
        "other_starts": {name: summarise(pilot.log_z).log_mean for name, pilot in pilots.items()},
    }
    reasons += _higher_pilots(pilots, weights)
    reverse_steps = min(int(_REVERSE_SHARE * steps * chains / check_chains), steps)
    if reverse_steps > 0:
        coarse = np.interp(even_schedule(reverse_steps), even_schedule(steps), betas)
        states = _reverse_starts(modes.serious(weights.log_mean), main, check_chains, rng)
        (reverse,) = annealer.run(
            [Run(bases[start], coarse[::-1], check_chains, new_seed(), states)],
            executor,
            "Annealing back",
        )
        details["reverse_estimate"] = float(reverse.log_z.mean())
        reasons += _reverse_gap(reverse, main, weights, steps / reverse_steps)
    if reverse_steps < (_LEAST_CHECK_STEPS if rugged else 1):
        reasons.append("there are too few steps for the cross-checks")
    draws = Draws(annealer.kept, main.states[:, annealer.kept], main.log_z)
    return Annealed(weights, draws, error, details, reasons)


def _mixture_bound(spins: Spins, kept: np.ndarray, modes: Modes, rng: np.random.Generator) -> float:
    """What the modes hold together, by importance sampling."""
    states, log_q = modes.probes(kept, _PROBES, rng)
    return summarise(Conditional(spins, kept).summed_out(states) - log_q).safe_floor


def _best_start(pilots: dict[str, Chains]) -> str:
    """Keep the first start unless another one finds clearly more weight."""
    found = {name: summarise(pilot.log_z) for name, pilot in pilots.items()}
    best = next(iter(found))
    for name, weights in found.items():
        if weights.log_mean - found[best].log_mean > 2 * np.hypot(weights.error, found[best].error):
            best = name
    return best


def _higher_pilots(pilots: dict[str, Chains], main: Weights) -> list[str]:
    for name, pilot in pilots.items():
        found = summarise(pilot.log_z)
        # An error of a few uneven weights is itself uncertain.
        margin = min(5 * np.hypot(found.error / found.share, main.error), _IMPLAUSIBLE) + 0.01
        if found.log_mean > main.log_mean + margin:
            return [f"a short run from the start {name!r} gave more, {found.log_mean:.2f}"]
    return []


def _reverse_starts(modes: Modes, main: Chains, count: int, rng: np.random.Generator) -> np.ndarray:
    """States at the best distinct modes, and at the ends of the heaviest chains."""
    at_modes = draw_spins(modes.distinct[: count * 3 // 4], rng)
    return np.vstack([at_modes, main.states[np.argsort(-main.log_z)[: count - len(at_modes)]]])


def _reverse_gap(reverse: Chains, main: Chains, weights: Weights, haste: float) -> list[str]:
    """A chain that comes back from a mode which the others never reached reports far more.

    Otherwise its ln weight is about normal, half its variance above ln Z, and that variance grows
    in proportion to the haste.
    """
    variance = haste * main.log_z.var()
    gap = reverse.log_z.max() - weights.log_mean
    if gap <= variance / 2 + 4 * variance**0.5 + 1:
        return []
    return [
        f"annealing back from a mode gave {gap:.1f} nats more, so the chains may have missed it"
    ]
