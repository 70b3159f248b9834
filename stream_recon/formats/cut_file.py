"""Letting HDF5 open a file that has lost its end."""

import io
import os
from pathlib import Path
from typing import Any

_ANY_LENGTH = 1 << 60


class CutFile(io.FileIO):
    """Claims to be long enough. Reading what is lost fails, since zeros there could pass for samples."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._position = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET, /) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: _ANY_LENGTH}[whence]
        return self._position

    def tell(self) -> int:
        return self._position

    def readinto(self, buffer: Any, /) -> int:
        super().seek(self._position)
        count = super().readinto(buffer) or 0
        if count < len(buffer):
            raise OSError("that part of the file is lost")
        self._position += count
        return count
