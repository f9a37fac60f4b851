"""A small scan of an asymmetric sample, writers of OLE and DigitalMicrograph files, and seeded damage."""

import struct
import warnings

import numpy as np

from tomoflow.cli import main
from tomoflow.io import open_scan

VIEWS, ROWS, COLUMNS = 24, 8, 32
DEGREES = np.arange(VIEWS) * 15.0
SOURCE, DETECTOR, PIXEL = 12.0, 6.0, 0.3
# Gaussian blobs: across the beam, towards the source, along the axis, and the width.
BLOBS = [(1.4, 0.6, 0.1, 0.35), (-0.6, 1.3, -0.2, 0.3), (-0.3, -1.2, 0.0, 0.4)]


def integrals(degrees=DEGREES, row_offsets=0.0, column_offsets=0.0):
    """Exact line integrals, whose content lies the offsets towards higher rows and columns.

    No code of tomoflow's is used. As the angle grows, the side nearest the source moves to lower columns.
    """
    angles = np.radians(degrees)[:, None, None]
    rows = np.arange(ROWS)[:, None] - (ROWS - 1) / 2 - np.reshape(row_offsets, (-1, 1, 1))
    columns = np.arange(COLUMNS) - (COLUMNS - 1) / 2 - np.reshape(column_offsets, (-1, 1, 1))
    ray = np.stack(np.broadcast_arrays(PIXEL * columns, -(SOURCE + DETECTOR), PIXEL * rows), -1)
    ray /= np.linalg.norm(ray, axis=-1, keepdims=True)
    total = 0
    for x, y, z, width in BLOBS:
        across = x * np.cos(angles) - y * np.sin(angles)
        towards = x * np.sin(angles) + y * np.cos(angles)
        from_source = np.stack(np.broadcast_arrays(across, towards - SOURCE, z), -1)
        miss = np.linalg.norm(np.cross(from_source, ray), axis=-1)
        total = total + 2 * width * np.exp(-0.5 * (miss / width) ** 2)
    return total


def has_note(recording, words):
    return any(words in note for note in recording.notes)


def assert_damage_is_refused_or_harmless(path, trials, spots=None):
    """Cuts the file, or overwrites some of the bytes at `spots`. Any error must be one line."""
    whole = path.read_bytes()
    random = np.random.default_rng(0)
    messages = []
    for trial in range(trials):
        damaged = np.frombuffer(whole, np.uint8).copy()
        if trial % 3 == 0:
            damaged = damaged[: random.integers(len(whole))]
        else:
            damaged[random.choice(len(whole) if spots is None else spots, 6)] = random.integers(256, size=6)
        path.write_bytes(damaged.tobytes())
        try:
            with warnings.catch_warnings(action="error"):
                open_scan(path).read()
        except (ValueError, FileNotFoundError) as error:
            messages.append(str(error))
    assert len(messages) > trials / 4
    assert not any("\n" in message for message in messages)


def assert_commands_refuse(path, words, capsys):
    before = sorted(path.parent.rglob("*"))
    for command in (["info", str(path)], ["reconstruct", str(path), "--out", str(path.parent / "result")]):
        assert main(command) != 0
        message = capsys.readouterr().err.splitlines()[-1]
        assert message.startswith("tomoflow: error: ")
        assert words in message
    assert sorted(path.parent.rglob("*")) == before


SECTOR, SMALL_SECTOR, SMALL_STREAM = 512, 64, 4096
FREE, END_OF_CHAIN, TABLE_SECTOR = 0xFFFFFFFF, 0xFFFFFFFE, 0xFFFFFFFD


class Sectors:
    """Sectors of one size, and the table that chains them."""

    def __init__(self, size):
        self.size = size
        self.content = b""
        self.table = []

    def add(self, content):
        first = len(self.table)
        count = -(-len(content) // self.size)
        self.content += content.ljust(count * self.size, b"\0")
        self.table += [*range(first + 1, first + count), END_OF_CHAIN]
        return first

    def packed_table(self):
        return np.array(self.table + [FREE] * (-len(self.table) % (SECTOR // 4)), "<u4").tobytes()


def write_ole(path, streams):
    """An OLE file of version 3, from each stream's bytes by its route, such as "ImageInfo/Angles"."""
    large, small = Sectors(SECTOR), Sectors(SMALL_SECTOR)
    entries = {"": {"name": "Root Entry", "kind": 5}}
    for route, content in streams.items():
        parts = route.split("/")
        for depth, name in enumerate(parts):
            own = "/".join(parts[: depth + 1])
            if own not in entries:
                parent = entries["/".join(parts[:depth])]
                entries[own] = {"name": name, "kind": 1, "sibling": parent.get("child", FREE)}
                parent["child"] = len(entries) - 1
        sectors = small if len(content) < SMALL_STREAM else large
        entries[route] |= {"kind": 2, "start": sectors.add(content), "size": len(content)}
    entries[""] |= {"start": large.add(small.content), "size": len(small.content)}

    directory = b""
    for entry in entries.values():
        name = (entry["name"] + "\0").encode("utf-16-le")
        links = (FREE, entry.get("sibling", FREE), entry.get("child", FREE))
        extent = (entry.get("start", 0), entry.get("size", 0))
        directory += struct.pack("<64sHBB3I36xIQ", name, len(name), entry["kind"], 1, *links, *extent)
    small_table = small.packed_table()
    small_table_start = large.add(small_table)
    directory_start = large.add(directory)
    table_count = len(large.table) // (SECTOR // 4 - 1) + 1
    table_sectors = list(range(len(large.table), len(large.table) + table_count))
    large.table += [TABLE_SECTOR] * table_count

    header = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack("<16x5H10x", 0x3E, 3, 0xFFFE, 9, 6)
    header += struct.pack("<2I4xI", table_count, directory_start, SMALL_STREAM)
    header += struct.pack("<4I", small_table_start, len(small_table) // SECTOR, END_OF_CHAIN, 0)
    header += struct.pack("<109I", *table_sectors, *[FREE] * (109 - table_count))
    path.write_bytes(header + large.content + large.packed_table())
    return path


def write_dm(path, tags, order="<"):
    """A `.dm3` or `.dm4`. A dict or a list is a group, a tuple is a struct, and a text is an array."""
    version = int(path.suffix[-1])
    codes = {"i2": 2, "i4": 3, "u2": 4, "u4": 5, "f4": 6, "f8": 7}

    def counts(*values):
        return np.array(values, ">u4" if version == 3 else ">u8").tobytes()

    def data(value):
        if isinstance(value, str):
            value = np.frombuffer(value.encode("utf-16-le"), "<u2")
        array = np.asarray(value, "i4" if isinstance(value, int) else None)
        code = codes[array.dtype.str[1:]]
        if isinstance(value, tuple):
            description = [15, 0, len(value), *[0, code] * len(value)]
        else:
            description = [20, code, array.size] if array.ndim else [code]
        content = array.astype(array.dtype.newbyteorder(order)).tobytes()
        return b"%%%%" + counts(len(description), *description) + content

    def group(members):
        named = members.items() if isinstance(members, dict) else [("", member) for member in members]
        content = b"\0\0" + counts(len(members))
        for name, value in named:
            is_group = isinstance(value, dict | list)
            body = group(value) if is_group else data(value)
            content += struct.pack(">BH", 20 if is_group else 21, len(name)) + name.encode("latin-1")
            content += (counts(len(body)) if version == 4 else b"") + body
        return content

    tree = group(tags)
    header = struct.pack(">I", version) + counts(len(tree)) + struct.pack(">I", order == "<")
    path.write_bytes(header + tree + bytes(8))
    return path
