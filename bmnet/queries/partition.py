"""ln Z, and the memory that saves a model from paying for it twice."""

import copy
import time
from dataclasses import replace

from bmnet.estimate import WARNING_ERROR, Estimate
from bmnet.methods.auto.method import Auto
from bmnet.methods.auto.routes import exact_route
from bmnet.methods.base import Method
from bmnet.methods.uncoupled import unless_uncoupled
from bmnet.model.canonical import Canonical
from bmnet.model.spins import Spins
from bmnet.runtime.threads import serial_blas


def estimate_of(spins: Spins, method: Method) -> Estimate:
    began = time.perf_counter()
    solver = unless_uncoupled(method, spins)
    with serial_blas():
        estimate = solver._estimate(spins)
    name = estimate.method if solver is method or isinstance(method, Auto) else method._name
    return replace(estimate, method=name, seconds=time.perf_counter() - began)


class Partition:
    """A model's ln Z, with the last estimate remembered."""

    def __init__(self, model: Canonical) -> None:
        self.model = model
        self._last: tuple[Method, Estimate] | None = None

    def estimate(self, method: Method) -> Estimate:
        last = self._last
        if last is None or last[0] != method:
            last = self._last = method, estimate_of(self.model.spins, method._for_model(self.model))
        return copy.deepcopy(last[1])

    def normaliser(self, method: Method) -> Estimate:
        """As ``estimate``, but the default method accepts a sound estimate by any other."""
        if self._last is not None and isinstance(method, Auto) and method == Auto():
            known = self._last[1]
            if known.reliable and known.error <= method.tol:
                return known
            if (
                known.reliable
                and known.error <= WARNING_ERROR
                and not exact_route(self.model.spins.pruned, method.seconds)
            ):
                return known
        return self.estimate(method)
