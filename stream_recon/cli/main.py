"""The `stream-recon` command."""

import ctypes
import faulthandler
import gc
import io
import os
import signal
import sys
import threading
import traceback
from contextlib import suppress
from typing import Annotated

import typer

from stream_recon.cli import (
    compare,
    demo,
    health,
    inspect,
    new_plugin,
    node,
    noise,
    pipelines,
    plugins,
    run,
    send,
    serve,
    simulate,
)
from stream_recon.cli.console import say, say_logged_warnings
from stream_recon.model.errors import StreamReconError, describe
from stream_recon.version import __version__

_INTERRUPTED = 130
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8
_MALLOC_OPTIONS = {
    # glibc gives each thread a heap. Frames pass from thread to thread, so each heap would keep a few freed ones.
    _M_ARENA_MAX: 1,
    # A frame reuses the last one's pages. Handing them back and faulting them in again doubles the system time.
    _M_MMAP_THRESHOLD: 32 << 20,
    _M_TRIM_THRESHOLD: 128 << 20,
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    demo.demo,
    run.run,
    compare.compare,
    serve.serve,
    node.node,
    send.send,
    health.health,
    inspect.inspect,
    simulate.simulate,
    noise.noise,
    plugins.plugins,
    pipelines.pipelines,
    new_plugin.new_plugin,
):
    app.command()(command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"stream-recon {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Streaming MRI reconstruction. Research software, not for diagnosis."""


def _tune_allocator() -> None:
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            for option, value in _MALLOC_OPTIONS.items():
                ctypes.CDLL(None).mallopt(option, value)


def _jobs_still_run() -> bool:
    jobs = [thread for thread in threading.enumerate() if thread.name.startswith("stream-recon-job")]
    for job in jobs:
        job.join(0.2 / len(jobs))
    return any(job.is_alive() for job in jobs)


def main() -> None:
    _tune_allocator()
    # Importing SciPy makes many objects and no garbage; collecting at the default rate slows the start.
    gc.set_threshold(50_000)
    # Being terminated then removes temporary files, as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Otherwise a plugin that crashes the interpreter leaves no word of where.
    with suppress(OSError, ValueError, AttributeError, RuntimeError):
        faulthandler.enable()
    say_logged_warnings()
    status = 0
    try:
        app(prog_name="stream-recon")
    except SystemExit as leaving:
        status = leaving.code if isinstance(leaving.code, int) else int(bool(leaving.code))
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except Exception as error:
        status = 1
        if os.environ.get("STREAM_RECON_TRACEBACK"):
            traceback.print_exc()
        hint = "" if isinstance(error, StreamReconError) else " (set STREAM_RECON_TRACEBACK=1 to see where)"
        say(f"error: {describe(error)}{hint}")
    if _jobs_still_run():
        # A normal exit would wait for any job that ignores cancellation.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
