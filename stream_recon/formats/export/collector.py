"""The base of the writers that need whole series: to sort the slices, to find one scale, or to fill one array."""

import re
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from logging import getLogger
from pathlib import Path

from stream_recon.formats.export.details import ScanDetails
from stream_recon.formats.export.geometry import oriented, vendor_transform
from stream_recon.formats.export.series import Block, split_series
from stream_recon.model.errors import OutputError
from stream_recon.model.messages import Image, Message

logger = getLogger("stream_recon")


def split_name(path: Path) -> tuple[str, str]:
    length = len(".nii.gz" if path.name.lower().endswith(".nii.gz") else path.suffix)
    return path.name[: len(path.name) - length], path.name[len(path.name) - length :]


def further_files(path: Path) -> list[Path]:
    """The existing files that are named like the further series and parts of `path`."""
    stem, suffix = map(re.escape, split_name(path))
    pattern = re.compile(rf"{stem}_series\d+(_part\d+)?{suffix}")
    return sorted(other for other in path.parent.iterdir() if pattern.fullmatch(other.name))


class Collector(ABC):
    def __init__(self, path: Path, header_xml: str) -> None:
        self._path = path
        self._scan = ScanDetails.of(header_xml)
        self._images: list[Image] = []

    def write(self, message: Message) -> None:
        if isinstance(message, Image):
            self._images.append(oriented(message, vendor_transform(self._scan.fields)))

    def finish(self) -> None:
        if not self._images:
            raise OutputError(f"the format of {self._path.name} holds only images; write raw data to an .h5 file")
        self._save(split_series(self._images))

    def abandon(self) -> None:
        self._images.clear()

    @abstractmethod
    def _save(self, series: list[list[Image]]) -> None: ...

    def _blocks(self, parts: Sequence[Sequence[Image]]) -> Iterator[tuple[Path, Block]]:
        """For formats of one array a file. The first has the name that was asked for."""
        stem, suffix = split_name(self._path)
        counts: Counter[int] = Counter()
        for images in parts:
            number, path = images[0].series, self._path
            if counts:
                part = f"_part{counts[number] + 1}" if counts[number] else ""
                path = path.with_name(f"{stem}_series{number}{part}{suffix}")
            counts[number] += 1
            block = Block.of(images)
            if block.missing:
                total = block.missing + len(images)
                logger.warning("%s lacks %d of its %d images, which are left zero", path.name, block.missing, total)
            yield path, block
