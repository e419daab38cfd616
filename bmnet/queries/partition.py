"""ln Z, and the memory that saves a model from paying for it twice."""

import time
from dataclasses import dataclass

from bmnet.core.estimate import LogZ
from bmnet.core.solver import Method, System
from bmnet.diagnostics.cancellation import checked_log_z
from bmnet.graph.canonical import Canonical
from bmnet.methods.auto.choice import can_stand_in, solver_for
from bmnet.runtime.threads import serial_blas


def log_z_of(system: System, method: Method) -> LogZ:
    with serial_blas():
        return checked_log_z(system.spins, solver_for(method, system), system.fields)


@dataclass(frozen=True)
class Run:
    method: Method
    result: LogZ
    seconds: float


class Partition:
    """A model's ln Z, with the last run remembered."""

    def __init__(self, model: Canonical) -> None:
        self.model = model
        self._last: Run | None = None

    def run(self, method: Method) -> Run:
        last = self._last
        if last is None or last.method != method:
            began = time.perf_counter()
            result = log_z_of(self.model.system(), method)
            last = self._last = Run(method, result, time.perf_counter() - began)
        return last

    def normaliser(self, method: Method) -> LogZ:
        """As ``run``, but the default method accepts a sound estimate by any other."""
        last = self._last
        if last is not None and can_stand_in(last.result, method, self.model.spins):
            return last.result
        return self.run(method).result
