"""Where no exact route fits: grow the bond size or the sampling effort, whichever gains faster."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bmnet.estimate import Estimate
from bmnet.methods.ais import AIS
from bmnet.methods.auto.budget import Budget
from bmnet.methods.auto.routes import CORES, load_kernels
from bmnet.methods.importance import ImportanceSampling
from bmnet.model.spins import Spins
from bmnet.network.fused import Fused
from bmnet.network.layout import plan_layout
from bmnet.sampling.annealing import Annealer
from bmnet.sweep.sweeper import Sweeper
from bmnet.sweep.two_sided import Contraction, contract, fuse

_BONDS = (4, 8, 16, 32, 64, 128, 256)
_PILOT_SAMPLES, _MAX_SAMPLES = 2048, 2**24
_PILOT_STEPS, _CHAINS, _MAX_CHAINS = 1000, 128, 2**14
# The share of the time that one pilot may take, and of the time left that a last run aims for.
_PILOT_SHARE, _LAST_RUN_SHARE = 0.06, 0.88
# Aim a little below the tolerance, since the error is itself an estimate.
_AIM = 0.85
# Where a sweep discards less than this, doubling the bond once or twice has made it reliable.
_HOPEFUL_DISCARDED = 0.4
_DISAGREEMENT, _IMPLAUSIBLE = 5.0, 7.0


@dataclass(frozen=True)
class Trial:
    """``cost`` is the modelled time of the part that grows with effort; ``seconds`` is measured."""

    method: ImportanceSampling | AIS
    estimate: Estimate
    cost: float
    seconds: float
    contraction: Contraction | None = None

    def cost_to_reach(self, tol: float) -> float:
        """Errors fall as the effort to the power −½."""
        ratio = min(self.estimate.error / tol, 1e100)
        return self.cost * ratio**2 if self.estimate.reliable else math.inf


class Search:
    def __init__(self, spins: Spins, tol: float, seed: int, budget: Budget) -> None:
        self._spins, self._tol, self._seed, self._budget = spins.pruned, tol, seed, budget
        self._step_cost = math.inf
        self.trials: list[Trial] = []

    def run(self) -> Trial:
        """Return the best trial, flagged if another one contradicts it."""
        self._grow_bond()
        if (
            not self._spins.is_complex
            and self._cheapest_cost() > _PILOT_SHARE * self._budget.seconds / 10
        ):
            self._try_annealing()
        while self.trials and not self._done() and self._push(self._most_promising()):
            pass
        if not self.trials:
            self._last_resort()
        best = self._best()
        reasons = [*best.estimate.details.get("reasons", []), *self._contradictions(best)]
        details = best.estimate.details | ({"reasons": reasons} if reasons else {})
        return replace(best, estimate=replace(best.estimate, reliable=not reasons, details=details))

    def _best(self) -> Trial:
        reliable = [trial for trial in self.trials if trial.estimate.reliable]
        if reliable:
            return min(reliable, key=lambda trial: trial.estimate.error)
        annealed = [trial for trial in self.trials if trial.contraction is None]
        return max(annealed or self.trials, key=lambda trial: trial.cost)

    def _done(self) -> bool:
        return any(t.estimate.reliable and t.estimate.error <= self._tol for t in self.trials)

    def _cheapest_cost(self) -> float:
        if self._done():
            return 0.0
        return min((trial.cost_to_reach(self._tol) for trial in self.trials), default=math.inf)

    def _most_promising(self) -> Trial:
        latest = list(
            {(t.method._name, getattr(t.method, "max_bond", 0)): t for t in self.trials}.values()
        )
        cheapest = min(latest, key=lambda trial: trial.cost_to_reach(self._tol))
        # More steps can mend AIS, while more draws cannot mend a poor boundary.
        return cheapest if cheapest.estimate.reliable else latest[-1]

    def _grow_bond(self) -> None:
        spins, budget = self._spins, self._budget
        height, width = _rough_shape(spins)
        if height * width * 2e-6 > _PILOT_SHARE * budget.seconds:
            return
        with budget.paused():
            load_kernels("importance", spins.is_complex)
        fused = budget.attempt(
            lambda: fuse(spins, plan_layout(spins, precondition=True)), share=0.3, method="layout"
        )
        if fused is None:
            return
        budget.tried.pop()
        failures, discarded = 0, math.inf
        for bond in _BONDS:
            cost = Sweeper(bond).over(fused).seconds / CORES
            cost += _PILOT_SAMPLES * _draw_cost(fused, bond)
            # More time goes to a boundary that works or soon will, or that has no rival.
            promising = spins.is_complex or self._cheapest_cost() < 100 * budget.seconds
            promising = promising or discarded < _HOPEFUL_DISCARDED
            allowed = (0.3 if promising else _PILOT_SHARE / 2**failures) * budget.seconds
            if self._done() or cost > min(allowed, self._cheapest_cost()):
                return
            method = ImportanceSampling(bond, samples=_PILOT_SAMPLES, seed=self._next_seed())
            contraction = budget.attempt(
                partial(contract, fused, Sweeper(bond)),
                share=0.6,
                method="importance",
                max_bond=bond,
            )
            if contraction is None:
                return
            sweep_seconds = budget.tried.pop()["seconds"]
            sampled = self._sample(method, contraction)
            budget.tried[-1]["sweep_seconds"] = sweep_seconds
            if not sampled:
                return
            failures = 0 if self.trials[-1].estimate.reliable else failures + 1
            discarded = contraction.discarded

    def _sample(self, method: ImportanceSampling, contraction: Contraction) -> bool:
        what: dict[str, Any] = {
            "method": "importance",
            "max_bond": method.max_bond,
            "samples": method.samples,
        }
        estimate = self._budget.attempt(lambda: method._estimate_from(contraction), **what)
        cost = method.samples * _draw_cost(contraction.fused, method.max_bond)
        return self._keep(method, estimate, cost, contraction)

    def _try_annealing(self) -> None:
        with self._budget.paused():
            load_kernels("ais", False)
        self._step_cost = 1.1 * Annealer(self._spins).step_seconds / CORES
        affordable = _PILOT_SHARE * self._budget.seconds / (_CHAINS * self._step_cost)
        self._anneal(max(min(_PILOT_STEPS, int(affordable)), 1), _CHAINS)

    def _anneal(self, steps: int, chains: int) -> bool:
        method = AIS(steps=steps, chains=chains, seed=self._next_seed())
        what: dict[str, Any] = {"method": "ais", "steps": steps, "chains": chains}
        estimate = self._budget.attempt(lambda: method._estimate(self._spins), **what)
        return self._keep(method, estimate, steps * chains * self._step_cost, None)

    def _keep(
        self,
        method: ImportanceSampling | AIS,
        estimate: Estimate | None,
        cost: float,
        contraction: Contraction | None,
    ) -> bool:
        if estimate is not None:
            self.trials.append(
                Trial(method, estimate, cost, self._budget.tried[-1]["seconds"], contraction)
            )
        return estimate is not None

    def _push(self, trial: Trial) -> bool:
        """Repeat a trial with the effort that should reach the tolerance, or all that fits."""
        method, budget = trial.method, self._budget
        factor = max(trial.cost_to_reach(_AIM * self._tol) / trial.cost, 1.5)
        if not trial.estimate.reliable and trial.contraction is not None:
            return False
        # A short run says little of a long one's time or error, so try a middling one first.
        if factor * trial.cost > budget.seconds / 4 and trial.cost < budget.seconds / 50:
            factor = _PILOT_SHARE * budget.seconds / trial.cost
        affordable = _LAST_RUN_SHARE * budget.left / trial.seconds
        if affordable < factor:
            factor, budget.ran_out = affordable, True
        if factor < 1.5:
            return False
        if isinstance(method, AIS):
            effort = factor * method.steps * method.chains
            # Steps mend a missed mode and chains do not, so chains grow only once weights are even.
            even = (
                trial.estimate.reliable
                and trial.estimate.details["effective_sample_size"] > 0.8 * method.chains
            )
            chains = method.chains * (factor**0.5 if even else 1)
            pairs = int(min(chains, _MAX_CHAINS)) // _CHAINS
            return self._anneal(max(int(effort / (pairs * _CHAINS)), 1), pairs * _CHAINS)
        assert trial.contraction is not None
        samples = min(int(factor * method.samples), _MAX_SAMPLES)
        more = replace(method, samples=samples, seed=self._next_seed())
        return samples > method.samples and self._sample(more, trial.contraction)

    def _last_resort(self) -> None:
        """Even with no time there must be a number, and it comes flagged."""
        method = (
            ImportanceSampling(1, samples=16) if self._spins.is_complex else AIS(steps=1, chains=2)
        )
        self._budget.ran_out = True
        self.trials.append(Trial(method, method._estimate(self._spins), 0.0, 0.0))

    def _next_seed(self) -> int:
        return 1000 * self._seed + len(self.trials)

    def _contradictions(self, best: Trial) -> list[str]:
        unbiased = not self._spins.is_complex
        found = (contradiction(best.estimate, trial.estimate, unbiased) for trial in self.trials)
        return next(filter(None, found), [])


def contradiction(ours: Estimate, other: Estimate, unbiased: bool = True) -> list[str]:
    """Give the reason, if another estimate rules ours out."""
    gap, margin = other.value - ours.value, _DISAGREEMENT * math.hypot(other.error, ours.error)
    # Even a poor unbiased estimate is hardly ever far too high.
    too_high = unbiased and gap > _IMPLAUSIBLE
    # A weaker run of the same method may well be low, which is why the effort was raised.
    beyond = (gap if other.method == ours.method else abs(gap)) > margin
    if too_high or (other.reliable and beyond):
        return [f"methods disagree: {other.method} gave {other.value:.4f} ± {other.error:.2g}"]
    return []


def _rough_shape(spins: Spins) -> tuple[int, int]:
    """Enough to tell that even laying out the grid would take too long."""
    return spins.size, max(len(spins.first) // spins.size, 1)


def _draw_cost(fused: Fused, bond: int) -> float:
    """Fitted to wide RBMs and deep chains, like the costs of a sweep and of an annealing step."""
    layout = fused.layout
    outward = len(set(layout.stop[layout.wires.is_column].tolist())) - 1
    per_site = 1.5e-6 + 3e-7 * bond + 3e-9 * bond**2
    walk = len(fused.dims) * per_site * (1 + 1.5 * outward)
    return (walk + 2e-8 * fused.height + 1e-10 * len(fused.grid.spins.first)) / CORES
