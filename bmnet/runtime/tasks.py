"""Run independent tasks on threads, an executor or a Dask cluster, with results in order."""

import pickle
import uuid
import warnings
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor
from contextlib import closing, suppress
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

from bmnet.errors import BmnetError, InputError
from bmnet.runtime.progress import abandon_on_exit, advance, tracking
from bmnet.runtime.threads import serial_blas, thread_count

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

_IN_FLIGHT_PER_WORKER = 4
_POLL_SECONDS = 0.25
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
        if executor is None:
            results = _local(work, shared, tasks, 1 if _inside_pool.get() else threads)
        elif isinstance(executor, ThreadPoolExecutor):
            results = _on_threads(work, shared, tasks, executor)
        elif hasattr(executor, "scheduler_info"):
            results = _on_dask(work, shared, tasks, executor)
        else:
            results = _on_plain_executor(work, shared, tasks, executor)
        results = _tracked(results, label, len(tasks))
        # A generator shares its caller's context; this one's settings must not leak into that.
        context = copy_context()
        try:
            for _ in tasks:
                yield context.run(next, results)
        finally:
            context.run(results.close)


def _tracked(results: Any, label: str, total: int) -> Any:
    with tracking(label, total):
        yield from results


def _local(work: Callable, shared: Any, tasks: Sequence, threads: int) -> Any:
    if threads <= 1:
        yield from (work(shared, task) for task in tasks)
        return
    pool = ThreadPoolExecutor(threads)
    try:
        yield from _on_threads(work, shared, tasks, pool)
    finally:
        pool.shutdown(wait=False, cancel_futures=True)


def _on_threads(work: Callable, shared: Any, tasks: Sequence, pool: ThreadPoolExecutor) -> Any:
    """Threads get our context, so they report their progress and stop when we give up."""
    _inside_pool.set(True)
    with abandon_on_exit():
        futures = (pool.submit(copy_context().run, work, shared, task) for task in tasks)
        yield from _in_order(futures, 2 * pool._max_workers, lambda future: future.result())


def _on_dask(work: Callable, shared: Any, tasks: Sequence, client: Any) -> Any:
    threads = client.nthreads()
    slots = [
        worker
        for i in range(max(threads.values(), default=0))
        for worker in threads
        if i < threads[worker]
    ]
    with warnings.catch_warnings():
        # Dask suggests scatter, but scattered data dies with its worker and this does not.
        warnings.filterwarnings("ignore", "Sending large graph")
        handle = client.submit(pickle.loads, pickle.dumps(shared), pure=False)

    def submit(number: int, task: Any) -> Any:
        # Dask would queue everything where the model is, and spread it only a second later.
        wish = (
            {"workers": [slots[number % len(slots)]], "allow_other_workers": True} if slots else {}
        )
        return client.submit(_run, work, handle, pickle.dumps(task), pure=False, **wish)

    futures = map(submit, range(len(tasks)), tasks)
    yield from _in_order(futures, _IN_FLIGHT_PER_WORKER * max(len(slots), 1), _counted_result)


def _in_order(futures: Iterable[Any], in_flight: int, result_of: Callable[[Any], Any]) -> Any:
    pending: deque[Any] = deque()
    try:
        for future in futures:
            pending.append(future)
            if len(pending) >= in_flight:
                yield result_of(pending[0])
                pending.popleft()
        while pending:
            yield result_of(pending[0])
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()


def _counted_result(future: Any) -> Any:
    """Other processes cannot reach our bar or deadline, so we attend to both while we wait."""
    while not future.done():
        with suppress(TimeoutError):
            future.exception(timeout=_POLL_SECONDS)
        advance()
    result = future.result()
    advance(1)
    return result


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
    try:
        with closing(_in_order(futures, _IN_FLIGHT_PER_WORKER * workers, _counted_result)) as done:
            for task, found in zip(tasks, done, strict=True):
                yield (found or executor.submit(_run_cached, work, key, payload, task).result())[0]
    except BrokenExecutor as error:
        raise BmnetError(
            "A worker of the executor died, perhaps for lack of memory, and such an executor "
            "cannot go on. Start a new one, or use a Dask client, which repeats lost work."
        ) from error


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
