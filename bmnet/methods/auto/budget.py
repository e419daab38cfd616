"""Auto's clock, and its record of what it has tried."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from bmnet.errors import ContractionError, CostError
from bmnet.estimate import Estimate
from bmnet.runtime.progress import Stopped, time_limit

T = TypeVar("T")


class Budget:
    """Choices rest on modelled costs and ``seconds``, so that they repeat.

    The clock only cuts work short, which is what ``ran_out`` records.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds, self._deadline = seconds, time.perf_counter() + seconds
        self.tried: list[dict[str, Any]] = []
        self.ran_out = False

    @property
    def left(self) -> float:
        return self._deadline - time.perf_counter()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Stop the clock while a kernel is compiled or loaded."""
        left = self.left
        yield
        self._deadline = time.perf_counter() + left

    def attempt(self, work: Callable[[], T], *, share: float = 1.0, **what: Any) -> T | None:
        """Run work within a share of the time left, and note how it went; None if it did not."""
        began, result = time.perf_counter(), None
        try:
            with time_limit(share * self.left):
                result = work()
        except Stopped:
            self.ran_out, what["failed"] = True, "out of time"
        except (ContractionError, CostError) as error:
            what["failed"] = str(error)
        if isinstance(result, Estimate):
            what |= {"value": result.value, "error": result.error, "reliable": result.reliable}
        self.tried.append(what | {"seconds": time.perf_counter() - began})
        return result
