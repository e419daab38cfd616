"""What counts as out of reach, and how to say what something would cost."""

import math
import os

from bmnet.errors import Wording

MAX_SECONDS = 3 * 3600.0
"""A method whose estimated time on one core is above this is refused."""

MAX_SECONDS_WITH_EXECUTOR = 1000 * MAX_SECONDS

USE_AN_APPROXIMATION = Wording(
    'Use method="auto", method="ais" or a boundary contraction with max_bond=.',
    "Use --method auto, --method ais or a boundary contraction with --max-bond.",
)


def memory_limit() -> float:
    """Half of this machine's memory, in bytes."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2
    except (AttributeError, ValueError):  # Windows has no sysconf
        return 2.0**33


def seconds_limit(executor: object) -> float:
    return MAX_SECONDS if executor is None else MAX_SECONDS_WITH_EXECUTOR


def power_of_two(bits: float) -> float:
    """2**bits, and infinity where that is beyond a float."""
    return 2.0 ** float(bits) if bits < 1000 else math.inf


def describe_time(seconds: float) -> str:
    if seconds == math.inf:
        return "over 1e250 years"
    for name, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3600)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {name}"
    return f"{seconds:.3g} s"


def describe_bytes(count: float) -> str:
    return f"{count / 2**30:.3g} GiB"
