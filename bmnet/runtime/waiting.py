"""Collect the results of futures in order, with few of them in flight."""

from collections import deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

from bmnet.runtime.progress import advance

_POLL_SECONDS = 0.25


def in_order(futures: Iterable[Any], in_flight: int, result_of: Callable[[Any], Any]) -> Any:
    """``futures`` submits lazily. Those still pending are cancelled if the caller gives up."""
    pending: deque[Any] = deque()

    def oldest() -> Any:
        result = result_of(pending[0])
        pending.popleft()
        return result

    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= in_flight:
                yield oldest()
        while pending:
            yield oldest()
    finally:
        for future in pending:
            future.cancel()


def counted_result(future: Any) -> Any:
    """Other processes cannot reach our bar or deadline, so we attend to both while we wait."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
        advance()
    result = future.result()
    advance(1)
    return result
