"""Annealed importance sampling (Neal 2001), with cross-checks for a missed mode.

Chains pass through the distributions ln fᵦ(s) = (1 − β) base·s + β ln weight(s), and

    Z = Z₀ E[Πₖ f(βₖ, sₖ) / f(βₖ₋₁, sₖ)].

Chains that never find a mode still give even weights. So short pilot runs choose the base, and the
main run is held against lower bounds from the modes that a search finds, and against chains that
run the path in reverse from those modes (Burda, Grosse and Salakhutdinov 2015).
"""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bmnet.core.draws import OVERSAMPLING, Draws
from bmnet.core.estimate import LogZ
from bmnet.core.solver import CaseByCase, Method, Moments, Samples, Solver, System
from bmnet.core.spins import Conditional, Spins
from bmnet.diagnostics.findings import (
    Allowance,
    ChainWeights,
    CheckEffort,
    Discrepancy,
    Finding,
    LowerBound,
    NoisyEntries,
    ReverseRun,
    Rounding,
)
from bmnet.diagnostics.modes import ModeFinder, Modes, draw_spins
from bmnet.diagnostics.verdict import judge
from bmnet.diagnostics.weights import summarise
from bmnet.errors import CostError, InputError, Wording
from bmnet.graph.inputs import check_count, numeric_array, read_only
from bmnet.methods.ais.annealing import Annealer, Chains, Run
from bmnet.methods.ais.starts import (
    adapted_schedule,
    best_start,
    candidate_bases,
    even_schedule,
    means_given_data,
)
from bmnet.runtime.limits import describe_bytes, describe_time, memory_limit, seconds_limit
from bmnet.runtime.tasks import check_executor

# Shares of steps × chains, which add up to a tenth.
_PILOT_SHARE, _REVERSE_SHARE = 0.07, 0.03
_CHECK_CHAINS, _HINTS, _PROBES = 16, 16, 1024


@dataclass(frozen=True, kw_only=True)
class AIS(Method):
    """Anneal chains from independent units to the model, and average their weights.

    Z / Z₀ = E[Πₖ f(βₖ, sₖ) / f(βₖ₋₁, sₖ)], with a block Gibbs sweep at each β and the largest set
    of uncoupled units summed out. Its cost does not depend on the treewidth, so it is the method
    for large dense models. It fails by missing a mode, so short runs choose among several starts,
    and the result is checked against lower bounds and chains annealed back from the modes. That
    adds at most a tenth to ``steps × chains``.

    Args:
        steps: The number of temperatures.
        chains: The number of independent chains. ``sample(n)`` runs at least 4 n.
        seed: Fixes the result, for any number of threads or workers. ``sample`` has its own.
        data: Typical visible rows, (rows, visible units), whose base rates set the start. Without
            them the start comes from a search for modes.
        executor: A ``concurrent.futures`` executor or a Dask client to run blocks of 64 chains.

    Example:
        >>> from bmnet import AIS, RBM
        >>> estimate = RBM(100, 50, seed=0).estimate_log_z(method=AIS(steps=1000))
        >>> estimate.reliable and estimate.error < 0.05
        True
    """

    steps: int = 10_000
    chains: int = 128
    seed: int = 0
    data: Any = field(default=None, compare=False, repr=False)
    executor: Any = None
    _data_digest: str = field(default="", init=False, repr=False)

    name = "ais"
    remedy = Wording(
        "Raise steps, give AIS(data=...) typical data, or give no method, so that Auto chooses",
        "Leave out --method and --scheduler, and allow a longer run with --seconds",
    )

    def __post_init__(self) -> None:
        self._set(
            steps=check_count(self.steps, "steps"),
            chains=check_count(self.chains, "chains"),
            seed=check_count(self.seed, "seed", least=0),
        )
        check_executor(self.executor)
        if self.data is not None:
            data = read_only(np.array(numeric_array(self.data, "data"), order="C"))
            if data.size == 0:
                raise InputError("AIS got data with no rows; pass data=None to start without it.")
            self._set(
                data=data, _data_digest=f"{data.shape}{hashlib.sha256(data.data).hexdigest()}"
            )

    def prepare(self, system: System) -> Solver:
        spins, data_means = system.spins, None
        if spins.is_complex:
            raise InputError(
                "AIS needs positive weights, and these parameters are complex. "
                'Use max_bond=, or method="auto", "exact" or "importance".'
            )
        if self.data is not None and system.read_data:
            data_means = means_given_data(spins, system.read_data(self.data))

        def log_z(spins: Spins) -> LogZ:
            return _anneal(self, spins.pruned, data_means)[0]

        def moments(spins: Spins) -> Moments:
            result, draws = _anneal(self, spins.pruned, data_means)
            means, products, noise = draws.moments(spins)
            # An error in the weight of a mode is one in the moments too.
            entries = NoisyEntries(noise, len(means) + len(products))
            error = judge(entries, Discrepancy(result.error)).error
            return Moments.of(result, means, products, error)

        def sample(spins: Spins, count: int, rng: np.random.Generator) -> Samples:
            chains, seed = max(self.chains, OVERSAMPLING * count), int(rng.integers(2**63))
            result, draws = _anneal(
                replace(self, chains=chains, seed=seed), spins.pruned, data_means
            )
            return Samples(draws.resample(spins, count, rng), result)

        return CaseByCase(system, log_z, moments, sample)


def _anneal(options: AIS, spins: Spins, data_means: np.ndarray | None) -> tuple[LogZ, Draws]:
    """Pilot runs, the main run and a reverse run, in that order."""
    steps, chains, rng = options.steps, options.chains, np.random.default_rng(options.seed)
    annealer, finder = Annealer(spins), ModeFinder(spins)
    _refuse_if_out_of_reach(options, annealer)
    hints = None if data_means is None else data_means[:: -(-len(data_means) // _HINTS)]
    modes = finder.find(spins, rng, hints)
    bases, check_chains = candidate_bases(modes, data_means), min(_CHECK_CHAINS, chains)

    def new_seed() -> int:
        return int(rng.integers(2**63))

    pilots: dict[str, Chains] = {}
    start, betas = next(iter(bases)), even_schedule(steps)
    if pilot_steps := int(_PILOT_SHARE * steps * chains / (len(bases) * check_chains)):
        even = even_schedule(pilot_steps)
        runs = [Run(base, even, check_chains, new_seed()) for base in bases.values()]
        pilots = dict(
            zip(bases, annealer.run(runs, options.executor, "Trying starts"), strict=True)
        )
        start = best_start(pilots)
        betas = adapted_schedule(steps, pilots[start], pilot_steps)

    (main,) = annealer.run([Run(bases[start], betas, chains, new_seed())], options.executor)
    weights, multimodal = summarise(main.log_z), len(modes.distinct) > 1
    bound = max(modes.bound, _mixture_bound(spins, annealer.kept, modes, rng))
    findings: list[Finding] = [
        ChainWeights(weights, finder.glassy),
        Allowance(1 / chains if multimodal else 0),  # for a mode that no chain visited
        Rounding(spins.magnitude - abs(spins.constant) + spins.size, single_precision=True),
        LowerBound(bound, weights.log_mean),
    ]
    details: dict[str, Any] = {
        "steps": steps,
        "chains": chains,
        "seed": options.seed,
        "start": start,
        "effective_sample_size": weights.effective,
        "lower_bound": bound,
        "other_starts": {name: summarise(each.log_z).log_mean for name, each in pilots.items()},
    }

    if reverse_steps := min(int(_REVERSE_SHARE * steps * chains / check_chains), steps):
        coarse = np.interp(even_schedule(reverse_steps), even_schedule(steps), betas)
        states = _reverse_starts(modes.heavy(weights.log_mean), main, check_chains, rng)
        back = Run(bases[start], coarse[::-1], check_chains, new_seed(), states)
        (reverse,) = annealer.run([back], options.executor, "Annealing back")
        details["reverse_estimate"] = float(reverse.log_z.mean())
        # The variance of ln weights is in inverse proportion to the number of steps.
        variance = steps / reverse_steps * main.log_z.var()
        findings.append(ReverseRun(reverse.log_z.max() - weights.log_mean, variance))
    verdict = judge(*findings, CheckEffort(reverse_steps, multimodal))
    result = LogZ.of(weights.log_mean, verdict, AIS.name, details, weights.effective)
    return result, Draws(annealer.kept, main.states[:, annealer.kept], main.log_z)


def _refuse_if_out_of_reach(options: AIS, annealer: Annealer) -> None:
    steps, chains = options.steps, options.chains
    seconds, limit = steps * chains * annealer.step_seconds, seconds_limit(options.executor)
    needed = 40.0 * steps + 20.0 * chains * len(annealer.fields)
    if seconds > limit or needed > memory_limit():
        raise CostError(
            f"AIS with {steps} steps and {chains} chains needs about {describe_time(seconds)} and "
            f"{describe_bytes(needed)}; the limits are {describe_time(limit)} and "
            f"{describe_bytes(memory_limit())}. Use fewer, or more machines with executor=."
        )


def _mixture_bound(spins: Spins, kept: np.ndarray, modes: Modes, rng: np.random.Generator) -> float:
    """A lower bound on ln Z: importance sampling from a mixture of the modes, less its noise."""
    states, log_q = modes.probes(kept, _PROBES, rng)
    return summarise(Conditional(spins, kept).summed_out(states) - log_q).safe_floor


def _reverse_starts(modes: Modes, main: Chains, count: int, rng: np.random.Generator) -> np.ndarray:
    """States at the best distinct modes, and at the ends of the heaviest chains."""
    at_modes = draw_spins(modes.distinct[: count * 3 // 4], rng)
    return np.vstack([at_modes, main.states[np.argsort(-main.log_z)[: count - len(at_modes)]]])
