"""Auto: the cheapest way to a tolerance, within a time."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from bmnet.errors import InputError
from bmnet.estimate import Estimate
from bmnet.methods.ais import AIS
from bmnet.methods.auto.budget import Budget
from bmnet.methods.auto.routes import exact_route, exact_row_route, load_kernels
from bmnet.methods.auto.search import Search, Trial, contradiction
from bmnet.methods.base import Method, Moments, RowAverager, RowProblem, RowSummer, Samples
from bmnet.methods.boundary import Boundary
from bmnet.methods.importance import ImportanceSampling
from bmnet.model.inputs import check_count, check_real
from bmnet.model.spins import Spins
from bmnet.sampling.draws import OVERSAMPLING

T = TypeVar("T")

# An exact route is taken when its estimated time is within this share of the limit.
_EXACT_SHARE = 0.6
# Moments and samples cost a few times ln Z, so the search for a method gets only this share.
_SEARCH_SHARE = 0.3
_LEAST_ROW_SECONDS = 0.05


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """Choose the method: the default of every call that takes one.

    An exact route is taken when its estimated cost fits. Otherwise short runs of importance
    sampling, at growing bond sizes, and of AIS show which gains faster, and that one gets the
    effort to reach ``tol``, or all the time there is. Methods that disagree beyond their errors
    make the result unreliable. ``details["tried"]`` lists every run.

    Args:
        tol: The error to aim for, in nats.
        seconds: The time limit, not counting the compilation of kernels. ``log_prob`` allows it
            once for ln Z and once for the rows. Many samples, or many rows with no exact route,
            can need more than that for the least effort that is of any use.
        seed: Fixes the result, unless ``details["out_of_time"]`` is true. ``sample`` has its own.

    Example:
        >>> from bmnet import RBM, Auto
        >>> RBM(784, 12, seed=0).estimate_log_z(method=Auto(seconds=10)).method
        'enumerate'
    """

    tol: float = 1e-3
    seconds: float = 60
    seed: int = 0

    _name = "auto"

    def __post_init__(self) -> None:
        self._set(seed=check_count(self.seed, "seed", least=0))
        for name in ("tol", "seconds"):
            self._set(**{name: check_real(getattr(self, name), name)})
            if getattr(self, name) <= 0:
                raise InputError(f"{name} must be above 0, not {getattr(self, name)!r}.")

    def _estimate(self, spins: Spins) -> Estimate:
        budget = Budget(self.seconds)
        passes = 2 if spins.is_complex else 1  # a complex sum is repeated, to check its rounding
        estimate = self._exactly(
            spins.pruned, budget, passes, lambda method: method._estimate(spins)
        )
        if estimate is None:
            estimate = Search(spins, self.tol, self.seed, budget).run().estimate
        return self._report(estimate, budget)

    def _moments(self, spins: Spins) -> Moments:
        budget = Budget(self.seconds)
        moments = self._exactly(spins, budget, 4, lambda method: method._moments(spins))
        if moments is not None:
            return replace(moments, log_z=self._report(moments.log_z, budget))
        best = self._search(spins, budget)
        found: list[Moments] = []
        for method in _for_moments(best):
            if not any(each.log_z.reliable and each.error <= 10 * self.tol for each in found):
                moments = budget.attempt(partial(method._moments, spins), method=method._name)
                found += [moments] if moments else []
        moments = min(
            found or [AIS(steps=1)._moments(spins)], key=lambda m: (not m.log_z.reliable, m.error)
        )
        return replace(moments, log_z=self._report(_with_doubts(moments.log_z, best), budget))

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        budget = Budget(self.seconds)
        samples = self._exactly(
            spins.pruned, budget, 2, lambda method: method._sample(spins, count, rng)
        )
        if samples is not None:
            return samples
        best = self._search(spins, budget)
        method = best.method
        if isinstance(method, AIS):
            # Twice the effort of the search's best run, spread over the chains that are needed.
            effort = 2 * method.steps * method.chains
            method = AIS(
                steps=max(effort // max(OVERSAMPLING * count, 128), min(method.steps, 100))
            )
        else:
            method = ImportanceSampling(method.max_bond)
        samples = method._sample(spins, count, rng)
        assert samples.log_z is not None
        return replace(samples, log_z=self._report(_with_doubts(samples.log_z, best), budget))

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        method = exact_row_route(problem, self.seconds * problem.share, moments=False)
        return (
            method._row_summer(problem)
            if method
            else Method._row_summer(self._per_row(problem), problem)
        )

    def _row_averager(self, problem: RowProblem) -> RowAverager:
        method = exact_row_route(problem, self.seconds * problem.share, moments=True)
        return (
            method._row_averager(problem)
            if method
            else Method._row_averager(self._per_row(problem), problem)
        )

    def _per_row(self, problem: RowProblem) -> "Auto":
        return replace(
            self, seconds=max(self.seconds * problem.share / problem.rows, _LEAST_ROW_SECONDS)
        )

    def _exactly(
        self, spins: Spins, budget: Budget, passes: int, work: Callable[[Method], T]
    ) -> T | None:
        method = exact_route(spins, _EXACT_SHARE * self.seconds / passes, keep_all=passes > 1)
        if method is None:
            return None
        with budget.paused():
            load_kernels(method._name, spins.is_complex)
        return budget.attempt(lambda: work(method), share=0.9, method=method._name)

    def _search(self, spins: Spins, budget: Budget) -> Trial:
        part = Budget(_SEARCH_SHARE * (budget.left if budget.ran_out else self.seconds))
        with budget.paused():
            load_kernels("importance", False)
            load_kernels("ais", False)
        best = Search(spins, self.tol, self.seed, part).run()
        budget.tried += part.tried
        budget.ran_out |= part.ran_out
        return best

    def _report(self, estimate: Estimate, budget: Budget) -> Estimate:
        ours = {"tol": self.tol, "seconds_allowed": self.seconds, "seed": self.seed}
        return replace(
            estimate,
            details=estimate.details
            | ours
            | {"out_of_time": budget.ran_out, "tried": budget.tried},
        )


def _for_moments(best: Trial) -> list[Method]:
    if isinstance(best.method, AIS):
        # The error of a mean falls only with the number of chains.
        shorter = (
            4 if best.estimate.details["effective_sample_size"] > 0.8 * best.method.chains else 1
        )
        return [
            replace(
                best.method,
                steps=max(best.method.steps // shorter, 1),
                chains=2 * shorter * best.method.chains,
            )
        ]
    sampler = replace(best.method, samples=min(max(best.method.samples, 2**14), 2**18))
    return [Boundary(best.method.max_bond, engine="compiled"), sampler]


def _with_doubts(estimate: Estimate, best: Trial) -> Estimate:
    """A run that repeats the search's best one inherits its doubts, and must agree with it."""
    reasons = best.estimate.details.get("reasons") or contradiction(estimate, best.estimate)
    if not (reasons and estimate.reliable):
        return estimate
    return replace(estimate, reliable=False, details=estimate.details | {"reasons": reasons})
