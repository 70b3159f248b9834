"""Dask's client is asynchronous at heart. Driven from a loop of our own, each of its calls can be given up."""

import asyncio
import concurrent.futures
import threading
from collections.abc import Awaitable, Callable
from typing import Any, TypeVar

from stream_recon.graph.jobs import CANCEL_POLL_SECONDS

_T = TypeVar("_T")
_CLOSE_SECONDS = 2.0


class Loop:
    """An event loop on a thread of its own."""

    def __init__(self) -> None:
        started: concurrent.futures.Future[asyncio.AbstractEventLoop] = concurrent.futures.Future()
        self._stop = asyncio.Event()

        async def serve() -> None:
            loop = asyncio.get_running_loop()
            # What fails after we have given up on it is of no interest.
            loop.set_exception_handler(lambda loop, context: None)
            started.set_result(loop)
            await self._stop.wait()

        self._thread = threading.Thread(target=lambda: asyncio.run(serve()), name="stream-recon-dask", daemon=True)
        self._thread.start()
        self._loop = started.result()

    def wait(self, request: Callable[[], Awaitable[_T]], check: Callable[[], Any]) -> _T:
        """The request is made on the loop. `check` is called here now and then, and raises to give it up."""

        async def call() -> _T:
            return await request()

        if self._loop.is_closed():
            raise concurrent.futures.CancelledError
        pending = asyncio.run_coroutine_threadsafe(call(), self._loop)
        try:
            while not concurrent.futures.wait([pending], CANCEL_POLL_SECONDS).done and not pending.cancelled():
                check()
            return pending.result()
        finally:
            pending.cancel()

    def close(self) -> None:
        self._loop.call_soon_threadsafe(self._stop.set)
        self._thread.join(_CLOSE_SECONDS)
