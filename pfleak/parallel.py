"""Where independent tasks run: in this process, in local processes, or on a Dask cluster."""

import socket
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar
from urllib.parse import urlsplit

from pfleak.errors import SettingError
from pfleak.settings import worker_count

T = TypeVar("T")
_CONNECT_SECONDS = 10
# Enough that one slow task leaves no worker idle, and few enough to bound the scheduler's memory.
_TASKS_PER_THREAD = 16
_cluster: ContextVar[Any] = ContextVar("cluster", default=None)


@contextmanager
def workers(n_jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Have `run_all` use `n_jobs` local processes, or the Dask cluster at the address `scheduler`."""
    from joblib import parallel_config

    count = worker_count(n_jobs)
    if scheduler is None:
        with parallel_config(n_jobs=count):
            yield
        return
    if n_jobs is not None:
        raise SettingError("n_jobs counts local processes, and a cluster has its own workers. Give only one.")
    with _client(scheduler) as client:
        token = _cluster.set(client)
        try:
            yield
        finally:
            _cluster.reset(token)


def run_all(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The result of each task, in order, from the `workers` in force.

    >>> with workers():
    ...     list(run_all([int, str]))
    [0, '']
    """
    from joblib import Parallel, delayed

    if (client := _cluster.get()) is not None:
        yield from _on_cluster(client, tasks)
    else:
        yield from Parallel(return_as="generator", batch_size=1)(delayed(task)() for task in tasks)


def _on_cluster(client: Any, tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """Not through joblib, whose Dask backend waits for ever on a task that cannot be sent or is lost."""
    from distributed import KilledWorker

    ahead = _TASKS_PER_THREAD * sum(client.nthreads().values())
    pending: deque[Any] = deque()
    try:
        for task in tasks:
            pending.append(_submitted(client, task))
            if len(pending) > ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except (CancelledError, KilledWorker) as error:
        raise SettingError(f"The cluster lost a task ({error}). Check its logs, and run again.") from None


def _submitted(client: Any, task: Callable[[], Any]) -> Any:
    try:
        return client.submit(task, pure=False)
    except TypeError as error:
        raise SettingError(
            f"A task cannot be sent to the cluster: {error.__cause__ or error}. "
            "Keep open files and locks out of it, or run without a scheduler."
        ) from None


def _client(address: str) -> Any:
    advice = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786"
    if not isinstance(address, str) or not address:
        raise SettingError(f"scheduler={address!r} is no address. {advice}.")
    try:
        from distributed import Client
    except ImportError:
        raise SettingError(
            "A scheduler needs Dask. Install pfleak with its cluster extra, pfleak[cluster], or use n_jobs."
        ) from None
    try:
        # Dask would keep trying until its timeout, though the port refuses at once.
        url = urlsplit(address if "://" in address else f"tcp://{address}")
        if url.port:
            socket.create_connection((url.hostname, url.port), _CONNECT_SECONDS).close()
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingError(f"No Dask scheduler answers at {address} ({error}). {advice}.") from None
    if not client.nthreads():
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
        except TimeoutError:
            client.close()
            raise SettingError(f"The cluster has no workers. Start one: dask worker {address}") from None
    return client
