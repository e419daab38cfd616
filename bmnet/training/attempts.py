"""Which method a step uses, and what to try when its estimate is poor."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bmnet.methods.ais import AIS
from bmnet.methods.auto.method import Auto
from bmnet.methods.auto.routes import CORES, exact_route
from bmnet.methods.base import Method
from bmnet.methods.choice import choose_method
from bmnet.methods.importance import ImportanceSampling
from bmnet.model.spins import Spins
from bmnet.sampling.annealing import Annealer

# Auto's own limit is meant for a single call, and here it applies to every step.
_DEFAULT = Auto(seconds=2)

# Moments cost a few times ln Z, and the estimates of cost are rough.
_EXACT_SHARE = 0.2
_LEAST_STEPS, _CHAINS = 100, 128
# Without some easing, every false alarm would slow all the later steps.
_EASING = 0.98
# Over a thousand steps, a sampler's checks are bound to raise a false alarm.
_TRIES = 3


class Attempts:
    """Iterate for the methods to try on one model, until one of them gives a sound estimate.

    ``Auto`` is resolved once, from the pattern of the couplings: its search would be repeated at
    every step, and a change of route would break the optimiser's picture of the objective.
    Where no exact route is cheap it anneals, with as many steps as its checks turn out to need.
    """

    def __init__(self, choice: Method | str | None, spins: Spins, data: np.ndarray) -> None:
        method = choose_method(None, choice)
        if isinstance(method, Auto) and method is not choice:
            method = _DEFAULT
        self._steps = self._most_steps = 0.0
        self.is_automatic = isinstance(method, Auto)
        if isinstance(method, Auto):
            seconds = method.seconds
            exact = exact_route(spins, _EXACT_SHARE * seconds) if len(spins.first) else method
            if exact is None:
                self._most_steps = seconds * CORES / (_CHAINS * Annealer(spins).step_seconds)
            method = exact or AIS(chains=_CHAINS, seed=method.seed, data=data)
        self._method = method
        self.is_stochastic = isinstance(method, AIS | ImportanceSampling)
        self._seeds = np.random.default_rng(getattr(method, "seed", 0))

    def __iter__(self) -> Iterator[Method]:
        method, failures = self._method, 0
        if not isinstance(method, AIS | ImportanceSampling):
            yield method
            return
        self._steps = max(_EASING * self._steps, _LEAST_STEPS)
        while failures < _TRIES:
            if self.is_automatic and isinstance(method, AIS):
                method = replace(method, steps=int(self._steps))
            yield replace(method, seed=int(self._seeds.integers(2**31)))
            if self._steps < self._most_steps:
                self._steps = min(2 * self._steps, self._most_steps)
            else:
                failures += 1
