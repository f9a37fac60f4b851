"""Frames with their displacement and strain, as the XML image data that ParaView opens."""

import base64
import struct
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, ElementTree, SubElement

from torch import Tensor
from torch.nn.functional import pad

from tomoflow.result import Result
from tomoflow.runtime import files


def series(path: Path, count: int) -> list[Path]:
    """The `.vti` files that `write_vtk` writes."""
    if path.suffix.lower() == ".pvd":
        return [path.with_name(f"{path.stem}_{index:04}.vti") for index in range(count)]
    if count > 1:
        raise ValueError(f"a .vti holds one time, and {count} are asked for; end the name in .pvd")
    return [path]


def write_vtk(path: Path, result: Result, times: Sequence[float]) -> None:
    """One `.vti`, or one for each time and a `.pvd` that lists them."""
    root = _root("Collection")
    collection = SubElement(root, "Collection")
    for part, time in zip(series(path, len(times)), times, strict=True):
        _save(part, _image(result, time))
        SubElement(collection, "DataSet", timestep=repr(time), file=part.name)
    if path.suffix.lower() == ".pvd":
        _save(path, root)


def _image(result: Result, time: float) -> Element:
    """VTK counts x first and fastest, and its vectors always have three components."""
    grid, missing = result.grid, 3 - result.grid.ndim
    extent = " ".join(f"0 {size - 1}" for size in [*grid.shape[::-1], 1][:3])
    origin = " ".join(map(repr, [*(float(axis[0]) for axis in grid.axes()[::-1]), 0.0][:3]))
    spacing = " ".join(map(repr, [*grid.voxel_size[::-1], min(grid.voxel_size)][:3]))
    root = _root("ImageData")
    piece = SubElement(
        SubElement(root, "ImageData", WholeExtent=extent, Origin=origin, Spacing=spacing),
        "Piece",
        Extent=extent,
    )
    points = SubElement(piece, "PointData", Scalars="attenuation", Vectors="displacement", Tensors="strain")
    _array(points, "attenuation", result.frame(time)[..., None])
    _array(points, "displacement", pad(result.displacement(time).movedim(0, -1).flip(-1), (0, missing)))
    _array(
        points,
        "strain",
        pad(result.strain(time).movedim((0, 1), (-2, -1)).flip(-2, -1), (0, missing, 0, missing)).flatten(-2),
    )
    _array(points, "volume_change", result.volume_change(time)[..., None])
    return root


def _array(parent: Element, name: str, values: Tensor) -> None:
    raw = values.numpy(force=True).astype("<f4").tobytes()
    array = SubElement(
        parent,
        "DataArray",
        type="Float32",
        Name=name,
        NumberOfComponents=str(values.shape[-1]),
        format="binary",
    )
    array.text = base64.b64encode(struct.pack("<Q", len(raw)) + raw).decode()


def _root(kind: str) -> Element:
    return Element("VTKFile", type=kind, version="1.0", byte_order="LittleEndian", header_type="UInt64")


def _save(path: Path, root: Element) -> None:
    with files.replacing(path) as draft:
        ElementTree(root).write(draft, encoding="utf-8", xml_declaration=True)
