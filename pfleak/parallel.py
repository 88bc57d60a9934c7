"""Where independent tasks run: in this process, in local processes, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from pfleak.errors import SettingError
from pfleak.settings import worker_count

T = TypeVar("T")
_CONNECT_SECONDS = 10


@contextmanager
def workers(n_jobs: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """A joblib context for `n_jobs` local processes, or for the Dask cluster at the address `scheduler`."""
    from joblib import parallel_config

    count = worker_count(n_jobs)
    if scheduler is None:
        with parallel_config(n_jobs=count):
            yield
        return
    if n_jobs is not None:
        raise SettingError("n_jobs counts local processes, and a cluster has its own workers. Give only one.")
    with _client(scheduler) as client, parallel_config(_dask_backend(client), n_jobs=-1):
        yield


def run_all(tasks: Iterable[Callable[[], T]]) -> Iterator[T]:
    """The result of each task, in order, from the `workers` in force.

    A task carries its own arguments, as a `functools.partial` does. joblib would scatter separate arguments
    over a cluster, and they would be lost with the worker that held them.

    >>> with workers():
    ...     list(run_all(partial(pow, 2, n) for n in range(4)))
    [1, 2, 4, 8]
    """
    from joblib import Parallel, delayed

    # joblib's Dask backend waits for ever on a callable that has no hash, and a partial has one.
    yield from Parallel(return_as="generator", batch_size=1)(delayed(partial(task))() for task in tasks)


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


def _dask_backend(client: Any) -> Any:
    from joblib._dask import DaskDistributedBackend

    class Backend(DaskDistributedBackend):
        def effective_n_jobs(self, n_jobs: int) -> int:
            # Told of one job, joblib would stay in this process and leave the only worker idle.
            return max(2, super().effective_n_jobs(n_jobs))

    return Backend(client=client)
