"""Run independent tasks on threads, an executor or a Dask cluster, with results in order."""

import pickle
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from bmnet.errors import InputError
from bmnet.runtime.progress import abandon_on_exit, advance, tracking
from bmnet.runtime.threads import serial_blas, thread_count

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

_IN_FLIGHT_PER_WORKER = 4
_inside_pool: ContextVar[bool] = ContextVar("inside_pool", default=False)


def check_executor(executor: Any) -> None:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )


def map_tasks(
    work: Callable[[Shared, Task], Result],
    shared: Shared,
    tasks: Sequence[Task],
    *,
    label: str,
    executor: Any = None,
    max_threads: int | None = None,
) -> Iterator[Result]:
    """Yield ``work(shared, task)`` for each task.

    ``work`` is pure, so that a cluster may repeat it, and its calls of ``advance`` add up to 1.
    """
    threads = min(thread_count(), len(tasks), max_threads or len(tasks))
    with serial_blas():
        if executor is not None:
            results = _remote(work, shared, tasks, executor, label)
        else:
            results = _local(work, shared, tasks, 1 if _inside_pool.get() else threads, label)
        # A generator shares its caller's context; this one's settings must not leak into that.
        context = copy_context()
        try:
            for _ in tasks:
                yield context.run(next, results)
        finally:
            context.run(results.close)


def _local(work: Callable, shared: Any, tasks: Sequence, threads: int, label: str) -> Any:
    with tracking(label, len(tasks)):
        if threads <= 1:
            yield from (work(shared, task) for task in tasks)
            return
        _inside_pool.set(True)
        pool = ThreadPoolExecutor(threads)
        try:
            with abandon_on_exit():
                futures = (pool.submit(copy_context().run, work, shared, task) for task in tasks)
                yield from _in_order(futures, 2 * threads)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _remote(work: Callable, shared: Any, tasks: Sequence, executor: Any, label: str) -> Any:
    if hasattr(executor, "scheduler_info"):
        with warnings.catch_warnings():
            # Dask suggests scatter, but scattered data dies with its worker and this does not.
            warnings.filterwarnings("ignore", "Sending large graph")
            handle = executor.submit(pickle.loads, pickle.dumps(shared), pure=False)
        futures = (
            executor.submit(_run, work, handle, pickle.dumps(task), pure=False) for task in tasks
        )
        results = _in_order(
            futures, _IN_FLIGHT_PER_WORKER * max(sum(executor.nthreads().values()), 1)
        )
    else:
        results = _on_plain_executor(work, shared, tasks, executor)
    with tracking(label, len(tasks)):
        try:
            for result in results:
                advance(1)
                yield result
        finally:
            results.close()


def _in_order(futures: Iterable[Any], in_flight: int) -> Any:
    pending: deque[Any] = deque()
    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= in_flight:
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _run(work: Callable, shared: Any, task: bytes) -> Any:
    with serial_blas():
        return work(shared, pickle.loads(task))


def _on_plain_executor(work: Callable, shared: Any, tasks: Sequence, executor: Any) -> Any:
    """Such an executor has no shared storage, so workers keep the model under a key.

    The first wave of tasks carries it. A worker that missed those says so, and is sent it then.
    """
    key, payload = uuid.uuid4().hex, pickle.dumps(shared)
    workers = getattr(executor, "_max_workers", None) or thread_count()
    futures = (
        executor.submit(_run_cached, work, key, payload if i < workers else None, task)
        for i, task in enumerate(tasks)
    )
    outcomes = _in_order(futures, _IN_FLIGHT_PER_WORKER * workers)
    try:
        for task, outcome in zip(tasks, outcomes, strict=True):
            yield (outcome or executor.submit(_run_cached, work, key, payload, task).result())[0]
    finally:
        outcomes.close()


_worker_cache: OrderedDict[str, Any] = OrderedDict()


def _run_cached(work: Callable, key: str, payload: bytes | None, task: Any) -> tuple[Any, ...]:
    shared = _worker_cache.get(key)
    if shared is None:
        if payload is None:
            return ()
        shared = _worker_cache[key] = pickle.loads(payload)
        while len(_worker_cache) > 2:
            _worker_cache.popitem(last=False)
    with serial_blas():
        return (work(shared, task),)
