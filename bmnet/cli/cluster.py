"""The Dask client behind ``--scheduler``."""

import logging
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from bmnet.errors import BmnetError, InputError, import_extra

PATIENCE_SECONDS = 4


@contextmanager
def connected(address: str) -> Iterator[Any]:
    distributed = import_extra("distributed", "dask", "--scheduler")
    with _without_logs(), _client(distributed, address) as client:
        try:
            client.wait_for_workers(1, timeout=PATIENCE_SECONDS)
        except TimeoutError as error:
            raise InputError(
                f"The scheduler at {address} has no workers. Start some: dask worker {address}"
            ) from error
        try:
            yield client
        except BmnetError:
            raise
        except Exception as error:
            # Dask passes on whatever a worker or the scheduler raised, of any type.
            lost = isinstance(error, CancelledError | OSError)
            cause = "the connection was lost" if lost else f"{type(error).__name__}: {error}"
            raise BmnetError(
                f"The run on the cluster at {address} failed ({cause:.300}). Check the cluster's "
                "logs, and that the scheduler and every worker have this version of bmnet."
            ) from error


def _client(distributed: Any, address: str) -> Any:
    if not address.strip():
        raise InputError("--scheduler is empty. Give the address that 'dask scheduler' prints.")
    try:
        return distributed.Client(address, timeout=PATIENCE_SECONDS, set_as_default=False)
    except Exception as error:  # a malformed address raises any of several types
        raise InputError(
            f"No Dask scheduler answers at {address} ({str(error).rstrip('.'):.200}). Give the "
            "address that 'dask scheduler' prints, as in tcp://HOST:8786."
        ) from error


@contextmanager
def _without_logs() -> Iterator[None]:
    """The client logs a traceback for each failure that it also raises."""
    before = logging.root.manager.disable
    logging.disable(logging.CRITICAL)
    try:
        yield
    finally:
        logging.disable(before)
