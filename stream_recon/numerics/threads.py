"""Who uses the cores. Work is split into fixed blocks over our own threads, and BLAS runs on one thread in each.

That avoids oversubscription, and makes a result independent of how many cores computed it.
"""

import contextvars
import functools
import importlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from stream_recon.model.feedback import checkpoint

_Block = TypeVar("_Block")
_Result = TypeVar("_Result")
_THREAD_NAME = "stream-recon-block"
_one_core = contextvars.ContextVar("one_core", default=False)


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def threads_available() -> int:
    """One inside a block or a cluster's task, whose siblings already occupy the other cores."""
    return 1 if _one_core.get() or threading.current_thread().name.startswith(_THREAD_NAME) else core_count()


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix=_THREAD_NAME)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas_controller() -> Any:
    from threadpoolctl import ThreadpoolController

    # SciPy has its own BLAS, and only loaded libraries can be limited.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController()


class _BlasLimit:
    """The limit is process-wide, so it is lifted only when its last user leaves."""

    lock = threading.Lock()
    users = 0
    limiter: Any = None


def _on_a_fresh_thread(change: Callable[[], Any]) -> Any:
    """threadpoolctl obeys only the thread that last set a limit, for as long as that lives, and ignores all others."""
    results: list[Any] = []
    thread = threading.Thread(target=lambda: results.append(change()))
    # No thread can start while the interpreter shuts down, and then the limit no longer matters.
    with suppress(RuntimeError):
        thread.start()
        thread.join()
    return results[0] if results else None


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    with _BlasLimit.lock:
        if not _BlasLimit.users:
            _BlasLimit.limiter = _on_a_fresh_thread(
                functools.partial(_blas_controller().limit, limits=1, user_api="blas")
            )
        _BlasLimit.users += 1
    try:
        yield
    finally:
        with _BlasLimit.lock:
            _BlasLimit.users -= 1
            if not _BlasLimit.users and _BlasLimit.limiter and not sys.is_finalizing():
                _on_a_fresh_thread(_BlasLimit.limiter.restore_original_limits)


@contextmanager
def on_one_core() -> Iterator[None]:
    token = _one_core.set(True)
    try:
        with single_threaded_blas():
            yield
    finally:
        _one_core.reset(token)


def map_blocks(function: Callable[[_Block], _Result], blocks: Iterable[_Block]) -> Iterator[_Result]:
    """`function` of each block, in order, computed on all cores and only a few blocks ahead of the caller."""
    threads = threads_available()
    ahead: deque[Future[_Result]] = deque()
    with single_threaded_blas():
        for block in blocks:
            checkpoint()
            if threads == 1:
                yield function(block)
                continue
            # In the caller's context, so that a block can be cancelled, warn and record.
            ahead.append(_pool().submit(contextvars.copy_context().run, function, block))
            if len(ahead) > 2 * threads:
                yield ahead.popleft().result()
        while ahead:
            yield ahead.popleft().result()
