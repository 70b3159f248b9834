"""Printing text that may come from a file, a plugin or a server."""

import logging
import re
import sys

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    return _CONTROL_CHARACTERS.sub("?", text)


def say(text: str) -> None:
    """To standard error; standard output is for results."""
    print(printable(text), file=sys.stderr)


class _Sayer(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(f"{record.levelname.lower()}: {record.getMessage()}")


def say_logged_warnings() -> None:
    """Readers and writers have no pipeline to send a warning through, so they log it."""
    logging.getLogger("stream_recon").handlers = [_Sayer(logging.WARNING)]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"
