"""A warm process with one thread, whose only job is to fork. A server's own process has too many threads for that."""

import ctypes
import faulthandler
import gc
import mmap
import os
import pickle
import signal
import socket
import sys
import threading
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from stream_recon.graph.activity import BOARD_BYTES
from stream_recon.numerics.threads import single_threaded_blas
from stream_recon.server.logs import logger
from stream_recon.server.sockets import shut_down

_PR_SET_PDEATHSIG = 1
_REQUEST_BYTES = 256
_ANSWER_SECONDS = 20.0
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)

# Runs in each child, with its end of a socket pair and the memory for its Activity.
Main = Callable[[socket.socket, memoryview], None]


class Exit(NamedTuple):
    """A negative `status` is a signal."""

    status: int
    board: bytes


class Forker:
    """Children see this process as it is now. Each leads a process group, and none outlives this process.

    The methods raise OSError if the forker has gone or cannot fork.
    """

    def __init__(self, main: Main) -> None:
        self._control, theirs = socket.socketpair()
        self._control.settimeout(_ANSWER_SECONDS)
        self._lock = threading.Lock()
        self._stuck = False
        _flush_streams()
        # Limiting BLAS anew in each child would start its threads again.
        with theirs, single_threaded_blas(), warnings.catch_warnings():
            # Python warns of the threads that the rehearsal has left. They are idle, and hold no lock.
            warnings.simplefilter("ignore", DeprecationWarning)
            self._pid = _fork(lambda: _Parent(main, theirs).serve(), self._control)

    def fork(self, end: socket.socket) -> int:
        return int(self._ask(None, [end.fileno()]))

    def reap(self, pid: int, kill: bool) -> Exit | None:
        """None while the child lives. Until it is reaped, no other process can get its number."""
        ended: Exit | None = self._ask((pid, kill))
        return ended

    def close(self) -> None:
        shut_down(self._control)
        with self._lock, suppress(ChildProcessError):
            self._control.close()
            if self._stuck:
                _kill(self._pid)
            os.waitpid(self._pid, 0)

    def _ask(self, request: tuple[int, bool] | None, descriptors: Sequence[int] = ()) -> Any:
        with self._lock, self._control.makefile("rb") as answers:
            if self._stuck:
                raise TimeoutError("the process that starts scans does not answer")
            try:
                socket.send_fds(self._control, [pickle.dumps(request)], descriptors)
                answer = pickle.load(answers)
            except TimeoutError:
                # A library's threads can deadlock a fork. Killing the forker now would end the running scans too.
                self._stuck = True
                raise
            except EOFError:
                raise ConnectionError("the process that starts scans has gone") from None
        if isinstance(answer, OSError):
            raise answer
        return answer


def _flush_streams() -> None:
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, AttributeError):
            stream.flush()


def _fork(task: Callable[[], None], not_inherited: socket.socket) -> int:
    if not (pid := os.fork()):
        _run_and_exit(task, not_inherited)
    return pid


def _run_and_exit(task: Callable[[], None], not_inherited: socket.socket) -> NoReturn:
    """A child must never return into its parent's code, nor run its exit handlers."""
    status = 1
    try:
        not_inherited.close()
        os.setpgid(0, 0)
        task()
        status = 0
    except BaseException:
        logger.exception("a process of the server failed")
    finally:
        _flush_streams()
        os._exit(status)


class _Parent:
    def __init__(self, main: Main, control: socket.socket) -> None:
        self._main = main
        self._control = control
        self._boards: dict[int, mmap.mmap] = {}
        self._pid = os.getpid()
        self._prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None

    def serve(self) -> None:
        # A service manager may signal every process, but only the server decides when a scan ends.
        signal.set_wakeup_fd(-1)
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda *_: None)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # A full collection would walk through all that was imported, and copy its pages, in the middle of a scan.
        gc.freeze()
        try:
            with suppress(ConnectionError):
                while self._answer_next():
                    pass
        finally:
            for pid in self._boards:
                _kill(pid)
            for pid in self._boards:
                os.waitpid(pid, 0)

    def _answer_next(self) -> bool:
        request, descriptors, _, _ = socket.recv_fds(self._control, _REQUEST_BYTES, 1)
        if not request:
            return False
        answer: object
        try:
            answer = self._start(descriptors[0]) if descriptors else self._reap(*pickle.loads(request))
        except OSError as error:
            answer = error
        self._control.sendall(pickle.dumps(answer))
        return True

    def _start(self, descriptor: int) -> int:
        with socket.socket(fileno=descriptor) as end:
            end.set_inheritable(False)
            board = mmap.mmap(-1, BOARD_BYTES)
            pid = _fork(lambda: self._be_child(end, board), self._control)
        self._boards[pid] = board
        return pid

    def _be_child(self, end: socket.socket, board: mmap.mmap) -> None:
        if self._prctl:
            self._prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
        if os.getppid() != self._pid:
            return
        # When memory runs out, the kernel should end a scan and not the server.
        with suppress(OSError):
            Path("/proc/self/oom_score_adj").write_text("500")
        with suppress(OSError, ValueError, AttributeError, RuntimeError):
            faulthandler.enable()
        os.register_at_fork(after_in_child=lambda: _disown(end))
        self._main(end, memoryview(board))

    def _reap(self, pid: int, kill: bool) -> Exit | None:
        if kill:
            _kill(pid)
        found, status = os.waitpid(pid, os.WNOHANG)
        if not found:
            return None
        # What the child has started goes with it. While any of that lives, the group's number is not given out.
        with suppress(OSError):
            os.killpg(pid, signal.SIGKILL)
        with self._boards.pop(pid) as board:
            return Exit(os.waitstatus_to_exitcode(status), board[:])


def _kill(pid: int) -> None:
    for send in (os.kill, os.killpg):
        with suppress(OSError):
            send(pid, signal.SIGKILL)


def _disown(end: socket.socket) -> None:
    """A process that a plugin forks must not hide the end of the scan's own, and obeys signals as usual."""
    if end.fileno() >= 0:
        os.close(end.detach())
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_DFL)
