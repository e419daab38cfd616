"""What every method can do with a spin system, and the records that it hands back."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from bmnet.estimate import Estimate
from bmnet.model.canonical import Canonical
from bmnet.model.spins import Spins
from bmnet.runtime.progress import advance, tracking


@dataclass(frozen=True)
class Moments:
    """⟨s⟩ of each spin and ⟨s s'⟩ of each pair. ``error`` is that of the worst entry."""

    log_z: Estimate
    means: np.ndarray
    products: np.ndarray
    error: float = 0.0


@dataclass(frozen=True)
class Samples:
    """±1 states (draws, spins); the estimate and the sample size behind them, unless exact."""

    states: np.ndarray
    log_z: Estimate | None = None
    effective: float = math.inf


@dataclass(frozen=True)
class RowSums:
    """ln Z and its error for each row of fields, and why some of them cannot be trusted."""

    values: np.ndarray
    errors: np.ndarray
    reasons: tuple[str, ...] = ()

    @classmethod
    def exact(cls, values: np.ndarray) -> "RowSums":
        return cls(values, np.zeros(len(values)))

    @classmethod
    def of(cls, estimates: Iterable[Estimate]) -> "RowSums":
        values, errors, reasons = [], [], ()
        for estimate in estimates:
            values.append(estimate.value)
            errors.append(estimate.error)
            reasons = reasons or tuple(estimate.details.get("reasons", ()))
        return cls(np.array(values), np.array(errors), reasons)


@dataclass(frozen=True)
class RowMoments:
    """Means for each row (right at least where fields vary), and weighted sums over the rows."""

    sums: RowSums
    row_means: np.ndarray
    means: np.ndarray
    products: np.ndarray


@dataclass(frozen=True)
class RowProblem:
    """One system's couplings under many rows of fields, as when each data row is clamped.

    Attributes:
        spins: The couplings, with typical fields.
        varying: Masks the spins whose fields differ between rows.
        rows: How many rows are coming.
        share: Their share of all the rows in the call, for a method that has a time limit.
    """

    spins: Spins
    varying: np.ndarray
    rows: int
    share: float = 1.0


RowSummer = Callable[[np.ndarray], RowSums]
"""Takes fields, (rows, spins)."""

RowAverager = Callable[[np.ndarray, np.ndarray], RowMoments]
"""Takes fields, (rows, spins), and a positive weight for each row."""


class Method:
    """A way to sum over spins. Its hooks are for this package, and get at least one coupling."""

    _name: ClassVar[str]

    def _estimate(self, spins: Spins) -> Estimate:
        """ln |Z|. The caller fills in the time."""
        raise NotImplementedError

    def _moments(self, spins: Spins) -> Moments:
        raise NotImplementedError

    def _sample(self, spins: Spins, count: int, rng: np.random.Generator) -> Samples:
        raise NotImplementedError

    def _for_model(self, model: Canonical) -> "Method":
        """Resolve the options that speak of a model's units, for use on ``model.spins``."""
        return self

    def _row_summer(self, problem: RowProblem) -> RowSummer:
        """Plan once for many rows of fields. The default has nothing to plan."""
        return lambda fields: RowSums.of(_each_row(self._estimate, problem.spins, fields))

    def _row_averager(self, problem: RowProblem) -> RowAverager:
        def average(fields: np.ndarray, weights: np.ndarray) -> RowMoments:
            estimates, means, products = [], [], np.zeros(len(problem.spins.first))
            for weight, moments in zip(
                weights, _each_row(self._moments, problem.spins, fields), strict=True
            ):
                estimates.append(moments.log_z)
                means.append(moments.means)
                products += weight * moments.products
            return RowMoments(RowSums.of(estimates), np.array(means), weights @ means, products)

        return average

    def _record(
        self, value: Any, error: float, reasons: Iterable[str] = (), **details: Any
    ) -> Estimate:
        reasons = list(reasons)
        if not (math.isfinite(error) and np.real(value) < math.inf):
            reasons.append("the estimate or its error is not finite")
        if reasons:
            details["reasons"] = reasons
        return Estimate(float(np.real(value)), float(error), not reasons, self._name, 0.0, details)

    def _set(self, **checked: Any) -> None:
        """Store checked options on a frozen instance, as plain Python numbers."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _each_row(solve: Callable[[Spins], Any], spins: Spins, fields: np.ndarray) -> Iterable[Any]:
    for row in fields:
        with tracking("Summing", math.inf):
            result = solve(spins.with_fields(row))
        advance()
        yield result
