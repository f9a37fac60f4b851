"""The container of a `.dm3` or `.dm4`: a tree of named tags."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias

import numpy as np

Tags: TypeAlias = dict[str, Any]  # A tag without a name is under its place in the group, from "0".

GROUP_TAG = 20
DATA_TAG = 21
STRUCT_TYPE = 15
STRING_TYPE = 18
ARRAY_TYPE = 20
NUMBER_TYPES = {
    2: "i2",
    3: "i4",
    4: "u2",
    5: "u4",
    6: "f4",
    7: "f8",
    8: "u1",
    9: "i1",
    10: "i1",
    11: "i8",
    12: "u8",
}
MAX_TYPE_LENGTH = 1024  # Integers that describe the type of one tag.
MAX_TEXT_BYTES = 128  # That are read of a unit or a label.


@dataclass(frozen=True)
class Block:
    """An array or a text, which stays on disk."""

    path: Path
    offset: int
    size: int
    """In bytes."""
    byte_order: str
    """'<' or '>'"""

    def text(self) -> str:
        with self.path.open("rb") as file:
            file.seek(self.offset)
            content = file.read(min(self.size, MAX_TEXT_BYTES))
        return content.decode("utf-16-le" if self.byte_order == "<" else "utf-16-be", errors="replace")


class TagReader:
    """Reads the tree of tags. Its structure is big-endian, and its values are in the header's byte order."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path
        self._file = file
        self._file_size = path.stat().st_size
        self._version = self._integer(4)
        if self._version not in (3, 4):
            raise ValueError(f"its version is {self._version}, not 3 or 4")
        self._count_bytes = 4 if self._version == 3 else 8
        self._skip(self._count_bytes)  # The length of the tree.
        self._byte_order = "<" if self._integer(4) else ">"

    def group(self) -> Tags:
        """The group that starts here. Numbers are read, and anything longer is a `Block`."""
        self._skip(2)  # Whether it is sorted, and whether it is shown open.
        tags: Tags = {}
        for place in range(self._integer(self._count_bytes)):
            kind = self._integer(1)
            if kind not in (GROUP_TAG, DATA_TAG):
                raise ValueError(f"there is no tag at byte {self._file.tell() - 1}")
            name = self._read(self._integer(2)).decode("latin-1")
            if self._version == 4:
                self._skip(self._count_bytes)  # The length of the tag.
            tags[name or str(place)] = self.group() if kind == GROUP_TAG else self._value()
        return tags

    def _value(self) -> float | Block:
        mark = self._read(4)
        type_length = self._integer(self._count_bytes)
        if mark != b"%%%%" or not 0 < type_length <= MAX_TYPE_LENGTH:
            raise ValueError(f"there is no value before byte {self._file.tell()}")
        description = [self._integer(self._count_bytes) for _ in range(type_length)]
        size = _size_of(description)
        if description[0] in NUMBER_TYPES:
            return np.frombuffer(self._read(size), self._byte_order + NUMBER_TYPES[description[0]]).item()
        block = Block(self._path, self._file.tell(), size, self._byte_order)
        self._skip(size)
        return block

    def _integer(self, size: int) -> int:
        return int.from_bytes(self._read(size), "big")

    def _read(self, size: int) -> bytes:
        self._require(size)
        return self._file.read(size)

    def _skip(self, size: int) -> None:
        self._require(size)
        self._file.seek(size, 1)

    def _require(self, size: int) -> None:
        end = self._file.tell() + size
        if end > self._file_size:
            raise ValueError(f"a tag runs to byte {end}, but the file has {self._file_size}")


def _size_of(description: list[int]) -> int:
    """The bytes that a value takes, from the integers that describe its type."""
    kind = description[0]
    if kind in NUMBER_TYPES:
        return np.dtype(NUMBER_TYPES[kind]).itemsize
    if kind == STRING_TYPE:
        return description[1]
    if kind == ARRAY_TYPE:  # The type of an element, and then their number.
        return _size_of(description[1:-1]) * description[-1]
    if kind == STRUCT_TYPE:
        # A name's length and the number of fields, then each one's name's length and type.
        return sum(_size_of([field]) for field in description[4::2])
    raise ValueError(f"a tag has the unknown type {kind}")


def tag_at(tags: Tags, route: str, default: Any = None) -> Any:
    """The tag at a route such as "ImageData/DataType", or else the `default`."""
    found: Any = tags
    for name in route.split("/"):
        if not isinstance(found, dict) or name not in found:
            return default
        found = found[name]
    return found


def text_at(tags: Tags, route: str) -> str:
    block = tag_at(tags, route)
    return block.text().strip() if isinstance(block, Block) else ""
