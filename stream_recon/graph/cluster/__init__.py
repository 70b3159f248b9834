"""Running jobs on a dask.distributed cluster. Dask is imported only once a cluster is asked for."""

import importlib.util
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING

from stream_recon.graph.registry import Plugin
from stream_recon.model.errors import ClusterError

if TYPE_CHECKING:
    from stream_recon.graph.cluster.executor import DaskExecutor


def import_dask() -> None:
    """This starts no thread, so a process may fork afterwards."""
    if importlib.util.find_spec("distributed") is None:
        raise ClusterError("a cluster needs dask.distributed: pip install 'stream-recon[dask]'")
    for module in ("executor", "local"):
        importlib.import_module(f"{__name__}.{module}")


@contextmanager
def open_executor(
    scheduler: str | None = None, workers: int | None = None, plugins: Iterable[Plugin] = (), must_answer: bool = True
) -> Iterator["DaskExecutor | None"]:
    """An executor on the cluster of `scheduler`, or on `workers` new local processes; with neither, None for threads.

    Any number of runs may share it. The code of `plugins` travels with the jobs, so workers need not have it.
    Unless it `must_answer` now, a cluster that cannot be reached fails only the jobs that are sent to it.
    """
    if scheduler is None and workers is None:
        yield None
        return
    if scheduler is not None and workers is not None:
        raise ClusterError("give either a scheduler's address or a number of local workers, not both")
    if workers is not None and workers < 1:
        raise ClusterError(f"a local cluster needs at least 1 worker, not {workers}")
    import_dask()

    from stream_recon.graph.cluster.connection import Connection, quiet_dask
    from stream_recon.graph.cluster.executor import DaskExecutor
    from stream_recon.graph.cluster.local import local_cluster
    from stream_recon.graph.cluster.packing import sent_by_value

    with ExitStack() as stack:
        stack.enter_context(quiet_dask())
        stack.enter_context(sent_by_value(plugins))
        address = stack.enter_context(local_cluster(workers)) if workers else str(scheduler)
        connection = stack.enter_context(closing(Connection(address)))
        with nullcontext() if must_answer else suppress(ClusterError):
            connection.connected()
        executor = DaskExecutor(connection)
        stack.callback(executor.shutdown, wait=False, cancel_futures=True)
        yield executor
