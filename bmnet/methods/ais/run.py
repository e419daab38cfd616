"""One estimate of ln Z: a search for modes, pilots, the main run, and a check by annealing back.

With one start, Z = E[w] for the weights w of annealed chains (Neal 2001). With several, a share αₖ
of the chains sets out from start k, and each chain then anneals from its end state back to all the
other starts. That gives it a weight wₖ for every start, and

    Z = E[W],    1 / W = Σₖ αₖ / wₖ.

This is multiple importance sampling (Veach and Guibas 1995) over sets of paths that meet in one
state. A mode that any start reaches counts with its right weight, and one that several reach counts
once. No mode has to be told from another.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from bmnet.core.draws import Draws
from bmnet.core.estimate import LogZ
from bmnet.core.logspace import log_sum
from bmnet.core.spins import Spins
from bmnet.diagnostics.findings import (
    Allowance,
    BroadSpread,
    ChainWeights,
    CheckEffort,
    Finding,
    LowerBound,
    ReverseRun,
    Rounding,
)
from bmnet.diagnostics.modes import ModeFinder, Modes
from bmnet.diagnostics.verdict import judge
from bmnet.diagnostics.weights import robust_spread, stochastic_floor, summarise
from bmnet.methods.ais.annealing import Annealer, Chains, Path, Walker
from bmnet.methods.ais.pilots import Pilots, Selection
from bmnet.methods.ais.starts import Start, candidates, heavy_ends
from bmnet.runtime.progress import Stopped, seconds_left, time_limit

NAME = "ais"
# Shares of steps × chains.
_PILOT_SHARE, _CHECK_SHARE = 0.16, 0.04
COST_FACTOR = 1 + _PILOT_SHARE + _CHECK_SHARE
_CHECK_CHAINS, _HINTS = 16, 16
# Chains with this effective share gain more from their number than from more steps.
_EVEN_SHARE = 0.7


@dataclass(frozen=True)
class Effort:
    steps: int
    chains: int
    seed: int


@dataclass(frozen=True)
class Leads:
    """What is known beforehand of where the weight lies, as means (leads, spins).

    Attributes:
        data: Completed data cases, which give a broad start.
        hints: Places from which to search for modes.
        starts: Those that an earlier run has needed, and where its heaviest chains ended.
    """

    data: np.ndarray | None = None
    hints: tuple[np.ndarray, ...] = ()
    starts: tuple[Start, ...] = ()


@dataclass(frozen=True)
class Annealed:
    """ln Z very likely exceeds ``floor``, even if the run is flagged."""

    log_z: LogZ
    draws: Draws
    leads: Leads
    floor: float = -np.inf


class Annealing:
    """A set of couplings, prepared for runs under any fields. None of them may be zero."""

    def __init__(self, spins: Spins, *, for_cases: bool = False) -> None:
        self.spins, self.annealer, self._finder = spins, Annealer(spins), ModeFinder(spins)
        self._for_cases = for_cases

    def run(self, fields: np.ndarray, effort: Effort, leads: Leads, executor: Any) -> Annealed:
        spins, rng = self.spins.with_fields(fields), np.random.default_rng(effort.seed)
        walker, glassy = Walker(self.annealer, fields, rng, executor), self._finder.glassy
        modes = self._search(spins, leads, rng)
        # A glass has too many modes for a few more starts to help.
        pilots = Pilots(walker, effort.steps, effort.chains, is_alone=glassy)
        pool = candidates(modes, leads.data, leads.starts)
        chosen = pilots.select(pool, _PILOT_SHARE * effort.steps * effort.chains)

        main, origin = _main_run(walker, chosen, effort)
        chosen = replace(chosen, shares=np.bincount(origin) / len(origin))
        logs = spins.constant + _combined(walker, main, chosen.shares)
        weights = summarise(logs, origin)
        # The logarithm of an unbiased mean is too low by half its variance.
        value = weights.log_mean + (weights.error**2 / 2 if weights.count > 1 else 0)
        findings: list[Finding] = [
            ChainWeights(weights, glassy or len(chosen.unreached) > 0),
            Allowance((len(modes.distinct) > 1) / len(logs)),  # for a mode that no chain visited
            Rounding(spins.magnitude - abs(spins.constant) + spins.size, single_precision=True),
            LowerBound(modes.bound, value),
        ]
        broad_logs = main.log_weights[origin == 0, 0]
        if origin.any():
            findings.append(BroadSpread(robust_spread(broad_logs)))
        floor, names = stochastic_floor(logs, origin), [start.name for start in chosen.starts]
        details: dict[str, Any] = {
            "steps": effort.steps,
            "chains": len(logs),
            "seed": effort.seed,
            "start": names[0],
            "starts": dict(zip(names, chosen.shares.tolist(), strict=True)),
            "other_starts": {name: float(spins.constant + z) for name, z in chosen.pilots.items()},
            "effective_sample_size": weights.effective,
            "lower_bound": modes.bound,
            "stochastic_lower_bound": floor,
        }

        # Anneal back from a fair sample, and from wherever the pilots found weight out of reach.
        p, fair = softmax(logs), min(_CHECK_CHAINS, len(logs))
        picked = np.searchsorted(p.cumsum()[:-1], (rng.random() + np.arange(fair)) / fair)
        states = np.vstack([main.states[picked], chosen.unreached[:_CHECK_CHAINS]])
        if steps := min(int(_CHECK_SHARE * effort.steps * len(logs) / len(states)), effort.steps):
            reverse = spins.constant + _combined(
                walker, walker.back(states, _paths(walker, chosen, steps)), chosen.shares
            )
            details["reverse_estimate"] = float(reverse[:fair].mean())
            details["stochastic_upper_bound"] = -stochastic_floor(-reverse[:fair])
            unreached = spins.constant + chosen.log_masses[:_CHECK_CHAINS] - value
            log_shares = np.r_[np.full(fair, -np.log(fair)), unreached]
            # The variance of ln weights is in inverse proportion to the number of steps.
            variance = effort.steps / steps * p @ (logs - p @ logs) ** 2
            findings.append(ReverseRun(reverse - value, log_shares, variance))

        verdict = judge(*findings, CheckEffort(min(steps, chosen.steps)))
        result, kept = LogZ.of(value, verdict, NAME, details, weights.effective), self.annealer.kept
        # The variance of ln W among one start's chains falls in inverse proportion to the steps.
        variance = np.log1p(weights.count * weights.error**2) if weights.count > 1 else 0.0
        if verdict.doubts and weights.count > 1:
            # A few heavy chains cannot show a variance above ln(chains), but their logarithms can.
            variance = max(variance, robust_spread(broad_logs) ** 2)
        result = replace(result, even_steps=effort.steps * variance / -np.log(_EVEN_SHARE))
        # Every run makes its own broad starts.
        narrow = (start for start in chosen.starts if not start.is_broad)
        later = (*narrow, *heavy_ends(walker, main.states, logs))
        found = Leads(leads.data, (modes.distinct[:_HINTS],), later)
        draws = Draws(kept, main.states[:, kept], logs)
        return Annealed(result, draws, found, max(floor, modes.bound))

    def _search(self, spins: Spins, leads: Leads, rng: np.random.Generator) -> Modes:
        hints = [*leads.hints]
        if leads.data is not None:
            hints.append(leads.data[:: -(-len(leads.data) // _HINTS)])
        stacked = np.vstack(hints) if hints else None
        return self._finder.find(spins, rng, stacked, is_one_of_many=self._for_cases)


def _main_run(walker: Walker, chosen: Selection, effort: Effort) -> tuple[Chains, np.ndarray]:
    """Chains with a weight for each start, and each one's own start; fewer if time runs out."""
    paths = _paths(walker, chosen, effort.steps)
    counts = np.diff(np.rint(np.r_[0, chosen.shares.cumsum()] * effort.chains)).astype(int)
    # Each walk takes the paths in turn, beginning with its own.
    walks = [walker.walk(n, paths[k], paths[k + 1 :] + paths[:k]) for k, n in enumerate(counts)]
    parts: list[list[Chains]] = [[] for _ in walks]
    with suppress(Stopped), time_limit((1 - 2 * _CHECK_SHARE) * seconds_left()):
        for k, part in walker.stream(walks, "Annealing"):
            parts[k].append(replace(part, log_weights=np.roll(part.log_weights, k, 1)))
    done = np.array([sum(len(part.states) for part in each) for each in parts])
    if (done < np.minimum(counts, 2)).any():
        raise Stopped
    chains = Chains.joined([part for each in parts for part in each])
    return chains, np.repeat(np.arange(len(walks)), done)


def _paths(walker: Walker, chosen: Selection, steps: int) -> tuple[Path, ...]:
    lengths = zip(chosen.starts, chosen.lengths, strict=True)
    return tuple(start.path(walker.annealer.units, length * steps) for start, length in lengths)


def _combined(walker: Walker, chains: Chains, shares: np.ndarray) -> np.ndarray:
    """ln W of each chain in the true model, without its constant."""
    rounded = -log_sum(np.log(shares) - chains.log_weights, 1)
    return rounded + walker.annealer.to_true_model(walker.fields, chains.states)
