"""The penalised negative log-likelihood, and its gradient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bmnet.errors import ContractionError
from bmnet.estimate import WARNING_ERROR, Estimate
from bmnet.methods.base import Method
from bmnet.model.canonical import Canonical
from bmnet.queries.marginals import in_model_units, marginals
from bmnet.runtime.progress import tracking
from bmnet.training.attempts import Attempts
from bmnet.training.cases import Cases
from bmnet.training.parameters import Parameters
from bmnet.training.posterior import data_moments, mean_log_weight


class Unsound(Exception):
    """The method has no trustworthy answer for these parameters. It never reaches a user."""


@dataclass(frozen=True)
class Point:
    """A vector of parameters and what was found there. ``error`` is that of ``loss``."""

    vector: np.ndarray
    loss: float
    gradient: np.ndarray
    error: float
    log_likelihood: float
    held_out: float | None


@dataclass(frozen=True)
class Objective:
    """loss = −mean ln P(v) + ½ weight_decay Σ w²."""

    parameters: Parameters
    cases: Cases
    validation: Cases | None
    weight_decay: float
    attempts: Attempts

    def __call__(self, vector: np.ndarray) -> Point:
        model = Canonical(self.parameters.graph(vector))
        for method in self.attempts:
            try:
                # A bar of its own, so that the sums inside do not advance the one for the steps.
                with tracking("Summing", math.inf):
                    return self._point(vector.copy(), model, method)
            except (Unsound, ContractionError) as error:
                problem = str(error)
        raise Unsound(problem)

    def _point(self, vector: np.ndarray, model: Canonical, method: Method) -> Point:
        free, log_z = marginals(model, method)
        _check(log_z, "ln Z")
        if not self.attempts.is_stochastic:  # noise averages out over the steps; a bias does not
            _check(replace(log_z, error=free.error), "the gradient")
        clamped = data_moments(model, self.cases, method)
        likelihood = _likelihood(clamped.log_z, log_z)
        held_out = None
        if self.validation is not None:
            held_out = _likelihood(mean_log_weight(model, self.validation, method), log_z).value
        weights = self.parameters.weights(vector)
        pull = self.weight_decay * weights
        gradient = self.parameters.gradient(in_model_units(model, clamped), free, pull)
        if not np.isfinite(gradient).all():
            raise Unsound("the gradient is not finite")
        loss = float(pull @ weights / 2 - likelihood.value)
        return Point(vector, loss, gradient, likelihood.error, likelihood.value, held_out)


def _likelihood(rows: Estimate, log_z: Estimate) -> Estimate:
    found = replace(rows, value=rows.value - log_z.value, error=math.hypot(rows.error, log_z.error))
    _check(found, "the log-likelihood")
    return found


def _check(estimate: Estimate, quantity: str) -> None:
    if not estimate.reliable:
        reasons = "; ".join(estimate.details.get("reasons", ["cause unknown"]))
        raise Unsound(f"{quantity} is unreliable: {reasons}")
    if not (estimate.error <= WARNING_ERROR and math.isfinite(estimate.value)):
        raise Unsound(f"{quantity} may be off by about {estimate.error:.2g}")
