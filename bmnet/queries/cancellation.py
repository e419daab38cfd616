"""Notice when complex terms cancel below rounding, which makes even an exact sum noise.

The sum is done again with the fields nudged in their last digits. That changes every rounding
error, and hardly the true value.
"""

from dataclasses import replace

import numpy as np

from bmnet.estimate import Estimate
from bmnet.methods.base import Method
from bmnet.model.spins import Spins

REASON = "phases cancel so far that rounding errors are all that is left"
REMEDY = "The true value is at most about this; to_mps or log_amplitude may resolve it"
_NUDGE, _HARMLESS, _NOISE = 1e-14, 1e-9, 1e-3


def nudged(fields: np.ndarray) -> np.ndarray:
    real, imaginary = np.random.default_rng(0).normal(size=(2, *fields.shape))
    return fields + _NUDGE * (1 + np.abs(fields)) * (real + 1j * imaginary)


def is_noise(logs: np.ndarray, again: np.ndarray) -> np.ndarray:
    return ~np.isclose(np.real(logs), np.real(again), rtol=1e-12, atol=_NOISE)


def with_rounding(estimate: Estimate, spins: Spins, method: Method) -> Estimate:
    """Give an exact complex sum the error that its cancellations leave."""
    again = method._estimate(spins.with_fields(nudged(spins.fields), spins.constant)).value
    change = abs(again - estimate.value)
    if change <= _HARMLESS:
        return estimate
    if not is_noise(np.array(estimate.value), np.array(again)):
        return replace(estimate, error=3 * change)
    details = estimate.details | {"reasons": [REASON], "remedy": REMEDY}
    return replace(estimate, error=np.inf, reliable=False, details=details)
