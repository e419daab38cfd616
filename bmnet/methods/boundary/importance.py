"""Importance sampling with the boundary MPSs as the proposal q.

    Z = E[weight(s) / q(s)], for s drawn from q

holds at any bond size, so the weights correct the truncation, and their spread measures it. Only
the columns are drawn; the other spins are summed in closed form. Frías-Pérez et al. (2023) use such
a proposal in a Markov chain.
"""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from bmnet.core.draws import OVERSAMPLING, Draws
from bmnet.core.estimate import LogZ, Verdict
from bmnet.core.solver import CaseByCase, Method, Moments, Samples, Solver, System
from bmnet.core.spins import Conditional, Spins
from bmnet.diagnostics.findings import (
    Allowance,
    CutSpread,
    LowerBound,
    MissedWeight,
    ProposalWeights,
    Rounding,
)
from bmnet.diagnostics.missed_weight import find_missed_weight
from bmnet.diagnostics.modes import ModeFinder
from bmnet.diagnostics.verdict import judge
from bmnet.diagnostics.weights import Weights, summarise
from bmnet.errors import CostError, Wording
from bmnet.graph.inputs import check_count
from bmnet.methods.boundary.contraction import Contraction, contract, fuse, one_sided_spread
from bmnet.methods.boundary.proposal import Proposal
from bmnet.methods.boundary.sweep import Sweep, SweepOptions
from bmnet.network.layout import plan_layout
from bmnet.network.rows import Fused
from bmnet.runtime.limits import describe_bytes, memory_limit
from bmnet.runtime.progress import advance
from bmnet.runtime.tasks import map_tasks

_BLOCK = 512
RAISE_MAX_BOND = (
    "Raise --max-bond, or leave out --max-bond and --method, so that the method is chosen for you"
)


@dataclass(frozen=True)
class ImportanceSampling(Method):
    """Draw states from the boundary MPSs, and weigh each by the exact model.

    Z = E[weight(s) / q(s)] for s drawn from the proposal q, so the estimate of Z is unbiased at any
    bond size. A larger ``max_bond`` makes the weights more even, and the error falls as
    ``samples`` to the power −½.

    Args:
        max_bond: The bond size of the preconditioned, compiled sweep.
        samples: The number of draws.
        seed: Fixes the result. ``sample`` has its own.

    Example:
        >>> from bmnet import RBM, ImportanceSampling
        >>> estimate = RBM(20, 20, seed=0).estimate_log_z(method=ImportanceSampling(8))
        >>> round(estimate.value, 1), estimate.reliable
        (33.1, True)
    """

    max_bond: int = 16
    _: KW_ONLY
    samples: int = 4096
    seed: int = 0

    name = "importance"
    remedy = Wording(
        "Raise max_bond or samples, or give no method, so that Auto chooses", RAISE_MAX_BOND
    )

    def __post_init__(self) -> None:
        self._set(
            max_bond=check_count(self.max_bond, "max_bond"),
            samples=check_count(self.samples, "samples"),
            seed=check_count(self.seed, "seed", least=0),
        )

    def prepare(self, system: System) -> Solver:
        return CaseByCase(
            system,
            lambda spins: self._log_z_from(self._contract(spins)),
            self._moments,
            self._sample,
        )

    def _log_z_from(self, contraction: Contraction) -> LogZ:
        return self._result(reweigh(contraction, self.samples, self.seed))

    def _moments(self, spins: Spins) -> Moments:
        found = reweigh(self._contract(spins), self.samples, self.seed, keep_states=True)
        means, products, noise = found.draws.moments(spins)
        error = judge(Allowance(found.missed), after=Verdict(noise)).error
        return Moments.of(self._result(found), means, products, error)

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        return resample(self._contract(spins), spins, count, self.samples, rng)

    def _contract(self, spins: Spins) -> Contraction:
        layout = plan_layout(spins.pruned, precondition=True)
        return contract(Sweep(fuse(spins.pruned, layout), SweepOptions(self.max_bond)))

    def _result(self, found: "Reweighted") -> LogZ:
        return found.log_z(max_bond=self.max_bond, samples=self.samples, seed=self.seed)


@dataclass(frozen=True)
class Reweighted:
    """``missed`` estimates the nats held by states that the proposal hardly ever reaches."""

    weights: Weights
    draws: Draws
    missed: float
    verdict: Verdict
    details: dict[str, Any]

    def log_z(self, **options: Any) -> LogZ:
        weights, name = self.weights, ImportanceSampling.name
        return LogZ.of(
            weights.log_mean, self.verdict, name, options | self.details, weights.effective
        )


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

    coverage = find_missed_weight(
        spins, proposal.log_probability, conditional, finder, draws, weights, rng
    )
    verdict = judge(
        ProposalWeights(weights),
        MissedWeight(coverage.missed, coverage.unseen),
        # The proposal's floor sends this share of the draws to states that weigh next to nothing.
        Allowance(min(proposal.floor * len(contraction.fused.dims), 1 / count)),
        Rounding(spins.magnitude + spins.size),
    )
    details = {
        "discarded_weight": contraction.discarded,
        "effective_sample_size": weights.effective,
        "missed": coverage.missed,
    }
    if finder.glassy and contraction.discarded > 0 and not verdict.doubts:
        # No search is sure to find a glass's modes, so see how much truncation matters here.
        details["one_sided_spread"] = spread = one_sided_spread(contraction)
        verdict = judge(CutSpread(spread), after=verdict)
    if not spins.is_complex:
        details["lower_bound"] = coverage.bound
        verdict = judge(LowerBound(coverage.bound, weights.log_mean), after=verdict)
    return Reweighted(weights, draws, coverage.missed, verdict, details)


def resample(
    contraction: Contraction, spins: Spins, wanted: int, least: int, rng: np.random.Generator
) -> Samples:
    """Draw enough states to resample ``wanted`` of them with few repeats, within a limit."""
    count = max(OVERSAMPLING * wanted, least)
    found = reweigh(contraction, count, int(rng.integers(2**63)), keep_states=True)
    if found.weights.effective < 2 * wanted:
        count = int(min(3 * wanted / found.weights.share, 8 * count))
        found = reweigh(contraction, count, int(rng.integers(2**63)), keep_states=True)
    return Samples(found.draws.resample(spins, wanted, rng), found.log_z())


def draw_seconds(fused: Fused, bond: int) -> float:
    """The time of one draw on one core, fitted to wide RBMs and deep chains."""
    layout = fused.layout
    outward = len(set(layout.stop[layout.wires.is_column].tolist())) - 1
    per_site = 1.5e-6 + 3e-7 * bond + 3e-9 * bond**2
    walk = len(fused.dims) * per_site * (1 + 1.5 * outward)
    return walk + 2e-8 * fused.height + 1e-10 * len(fused.grid.spins.first)


def _block(shared: tuple[Proposal, Conditional], task: tuple[int, int, bool]) -> tuple:
    (proposal, conditional), (count, seed, keep_states) = shared, task
    states, log_q = proposal.draw(count, np.random.default_rng(seed))
    log_weights = conditional.summed_out(states * 1.0) - log_q
    advance(1)
    return states[: count if keep_states else 0].copy(), log_weights
