"""Draws from a model, with no Markov chain."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from bmnet.errors import CostError, warn_inaccurate
from bmnet.estimate import complaint
from bmnet.methods.base import Method
from bmnet.methods.uncoupled import unless_uncoupled
from bmnet.model.canonical import Canonical
from bmnet.model.inputs import check_count, random_generator
from bmnet.runtime.limits import describe_bytes, memory_limit
from bmnet.runtime.threads import serial_blas


def sample(model: Canonical, count: Any, method: Method, seed: Any) -> dict[Hashable, np.ndarray]:
    count, rng = check_count(count, "n", least=0), random_generator(seed)
    if (needed := 8 * count * len(model.free)) > memory_limit():
        raise CostError(
            f"{count} samples need {describe_bytes(needed)} of memory, and the limit is "
            f"{describe_bytes(memory_limit())}. Draw them in parts, each with its own seed."
        )
    states = np.zeros((0, model.spins.size))
    if count:
        with serial_blas():
            solver = unless_uncoupled(method._for_model(model), model.spins)
            found = solver._sample(model.spins, count, rng)
        states = found.states
        if found.log_z and (message := complaint(found.log_z, "The weight behind these samples")):
            warn_inaccurate(message)
        elif found.effective < count:
            warn_inaccurate(
                f"The {count} samples were resampled from an effective sample size of "
                f"{found.effective:.0f}, so some repeat. Raise max_bond or steps, or ask for fewer."
            )
    signs = np.tile(model.clamps.astype(np.int8), (count, 1))
    signs[:, model.free] = states
    return {
        name: model.to_values(signs[:, units].astype(float)) for name, units in model.layers.items()
    }
