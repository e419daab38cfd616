"""The record that every method returns."""

import json
import math
from dataclasses import asdict, dataclass, field
from typing import Any

from bmnet.errors import warn_inaccurate

WARNING_ERROR = 0.1
"""A bare number comes with a warning when its error, in nats, is above this."""


@dataclass(frozen=True)
class Estimate:
    """A number, with how wrong it may be.

    Attributes:
        value: The estimate, in nats.
        error: About one standard deviation, in nats; 0 for the exact methods.
        reliable: False when ``error`` itself cannot be trusted; ``details["reasons"]`` says why.
        method: The name of the method that gave the value.
        seconds: The time that it took.
        details: The options used and diagnostics, as plain values.

    Example:
        >>> print(Estimate(216.06154, 0.0011, True, "importance", 1.2, {"max_bond": 16}))
        216.0615 ± 0.0011 (importance, D = 16, 1.2 s)
    """

    value: float
    error: float
    reliable: bool
    method: str
    seconds: float = 0.0
    details: dict[str, Any] = field(default_factory=dict, hash=False)

    def __str__(self) -> str:
        number = f"{self.value:.10f}"
        if not math.isfinite(self.error):
            number = f"{self.value:.2f} ± {self.error}"
        elif self.error > 0:
            digits = min(max(1 - math.floor(math.log10(self.error)), 0), 12)
            error = f"{self.error:.{digits}f}" if digits <= 6 else f"{self.error:.1e}"
            number = f"{self.value:.{digits}f} ± {error}"
        notes = [self.method]
        if "max_bond" in self.details:
            notes.append(f"D = {self.details['max_bond']}")
        notes.append(f"{self.seconds:.2g} s" if self.seconds < 10 else f"{self.seconds:.0f} s")
        return f"{number} ({', '.join(notes)})" + ("" if self.reliable else " UNRELIABLE")

    def __repr__(self) -> str:
        return f"<Estimate {self}>"

    def to_json(self) -> str:
        """Return the fields as one strict JSON object; a number that is not finite is null."""
        return json.dumps(_finite_or_none(asdict(self)), allow_nan=False)


def _finite_or_none(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _finite_or_none(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [_finite_or_none(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


_REMEDIES = {
    "boundary": "Raise max_bond, or give neither max_bond nor method, so that Auto chooses",
    "importance": "Raise max_bond or samples, or give no method, so that Auto chooses",
    "ais": "Raise steps, give AIS(data=...) typical data, or give no method, so that Auto chooses",
    "auto": "Allow more time with Auto(seconds=...), or give AIS(data=...) typical data",
}


def complaint(estimate: Estimate, quantity: str) -> str | None:
    """Say what is wrong with an estimate and what to try, or None if it is fit for use."""
    if estimate.reliable and estimate.error <= WARNING_ERROR:
        return None
    if estimate.reliable:
        problem = f"may be off by about {estimate.error:.2g}"
    else:
        problem = "is unreliable: " + "; ".join(estimate.details.get("reasons", ["cause unknown"]))
    remedy = _REMEDIES.get("auto" if "tried" in estimate.details else estimate.method)
    return f"{quantity} {problem}. {estimate.details.get('remedy', remedy or _REMEDIES['auto'])}."


def warn_if_poor(estimate: Estimate, quantity: str) -> None:
    """Warn on behalf of a call that is about to drop the estimate's error bar."""
    if message := complaint(estimate, quantity):
        warn_inaccurate(message)
