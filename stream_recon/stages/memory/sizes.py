"""Amounts of memory: reading and writing them, and how much this machine has."""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pydantic import ByteSize, TypeAdapter

from stream_recon.model.errors import PipelineError

# The rest is left to the system, and to the error of an estimate.
_DEFAULT_SHARE = 0.9


def parse_size(size: str | int) -> int:
    """Bytes, from text such as '8G' (decimal) or '512MiB' (binary)."""
    with suppress(ValueError, OverflowError):
        # pydantic stops at the first character that it does not know, and would take '1,5G' for one byte.
        if re.fullmatch(r"\d+(\.\d+)? ?[a-zA-Z]*", str(size)) and (
            amount := int(TypeAdapter(ByteSize).validate_python(size))
        ):
            return amount
    raise PipelineError(f"'{size}' is not an amount of memory; write it like 8G or 512MiB")


def describe_size(amount: int) -> str:
    return ByteSize(amount).human_readable(separator=" ")


def default_budget(root: Path = Path("/")) -> int:
    """Most of the machine's memory, or of what a container or a service's control group allows."""
    limits = [sys.maxsize]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files(root):
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return int(_DEFAULT_SHARE * min(limit for limit in limits if limit > 0))


def _limit_files(root: Path) -> Iterator[Path]:
    """A control group is also bound by its ancestors. Version 2 names no controller."""
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group, file = Path(name.lstrip("/")), "memory.limit_in_bytes" if controllers else "memory.max"
                yield from (root / "sys/fs/cgroup" / controllers / level / file for level in (group, *group.parents))
