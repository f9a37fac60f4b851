"""The container of a Zeiss file: an OLE file, whose named streams hold numbers, texts or images."""

import re
import struct
from pathlib import Path

import numpy as np
import olefile

from tomoflow.io.stacks import UnusableError

# An OLE header's power of two for a sector's size, and its counts of sectors in three tables.
OLE_HEADER = struct.Struct("<30xH12xI16xI4xI")
OLE_SECTOR_POWERS = (9, 12)
# olefile goes on after these defects, although streams are then lost.
OLE_LOSSES = re.compile("out of range|more than once|incomplete|unhandled OLE storage type")


class Streams:
    """The named streams of an OLE file. It keeps their directory, and opens the file for each read."""

    def __init__(self, path: Path) -> None:
        self.path = path
        # olefile trusts the sizes that a file claims, and would follow a looped chain of sectors that far.
        file_size = path.stat().st_size
        with path.open("rb") as file:
            power, *sector_counts = OLE_HEADER.unpack(file.read(OLE_HEADER.size))
            if power not in OLE_SECTOR_POWERS or sum(sector_counts) * 2**power > file_size:
                raise ValueError("its header does not describe an OLE file of this size")
            self._ole = olefile.OleFileIO(file)
        for _, defect in self._ole.parsing_issues:
            if OLE_LOSSES.search(defect):
                raise ValueError(defect)
        entries = [entry for entry in self._ole.direntries if entry is not None]
        claimed = sum(entry.size for entry in entries if entry.entry_type == olefile.STGTY_STREAM)
        if max(claimed, self._ole.root.size) > file_size:
            raise ValueError(f"it claims to hold more than its {file_size} bytes")

    def __contains__(self, name: str) -> bool:
        return self.size(name) > 0

    def size(self, name: str) -> int:
        """A stream's length in bytes, which is 0 if there is none."""
        return self._ole.get_size(name) if self._ole.get_type(name) == olefile.STGTY_STREAM else 0

    def read(self, name: str) -> bytes:
        """The whole of a stream that must be there."""
        if name not in self:
            raise UnusableError(f"{self.path} has no {name}, so it is damaged, or not a Zeiss scan")
        with self.path.open("rb") as file:
            self._ole.fp = file
            content = self._ole.openstream(name).read()
        if len(content) != self.size(name):
            raise UnusableError(f"cannot read {self.path}: it is cut short or damaged in {name}")
        return content

    def integer(self, name: str, default: int | None = None) -> int:
        """The first unsigned integer of a stream. If it is missing, there must be a `default`."""
        if default is not None and name not in self:
            return default
        return int.from_bytes(self.read(name)[:4], "little")

    def numbers(self, name: str, count: int, default: float | None = None) -> np.ndarray:
        """The first `count` floats of a stream. If it is missing, there must be a `default`."""
        if default is not None and name not in self:
            return np.full(count, float(default))
        values = np.frombuffer(self.read(name), "<f4")[:count]
        finite = np.count_nonzero(np.isfinite(values))
        if finite < count:
            raise UnusableError(
                f"{name} in {self.path} must hold {count} finite numbers, but has {finite}; it is damaged"
            )
        return values.astype(np.float64)

    def number(self, name: str, default: float | None = None) -> float:
        """The first of the `numbers`."""
        return float(self.numbers(name, 1, default)[0])

    def texts(self, name: str) -> list[str]:
        """The texts between a stream's zero bytes, or none if it is missing."""
        content = self.read(name) if name in self else b""
        return [text.decode("latin-1") for text in content.split(b"\0") if text]
