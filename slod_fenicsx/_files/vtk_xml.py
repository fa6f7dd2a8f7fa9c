"""VTK's XML formats: a rank's piece, the list of a step's pieces, and the list of steps.

DOLFINx's writer does not report a failed write, and cuts a name at its last dot.
"""

import base64
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

import numpy as np

from .._support.typing import Floats
from .sampling import Grid

# The arrays of a dataset, by their place ("PointData" or "CellData") and their name.
Fields = Mapping[str, Mapping[str, Floats]]

# From version 2.2 on, VTK reads a Lagrange hexahedron's nodes in the order that DOLFINx gives.
START = (
    '<?xml version="1.0"?>\n'
    '<VTKFile type="{}" version="2.2" byte_order="LittleEndian" header_type="UInt64">\n'
)
NUMBER_TYPES = {"Float64": "<f8", "Int64": "<i8", "UInt8": "u1"}


class Collection(NamedTuple):
    """The contents of a .pvd file.

    Attributes:
        notes: Attributes of ours, which readers ignore.
        steps: The attributes of each dataset, among them ``timestep`` and ``file``.
    """

    notes: dict[str, str]
    steps: list[dict[str, str]]


def encode_piece(grid: Grid, fields: Fields) -> Iterator[bytes]:
    """Yield a .vtu file in parts."""
    count, width = grid.cells.shape
    yield START.format("UnstructuredGrid").encode()
    yield b"<UnstructuredGrid>\n"
    yield f'<Piece NumberOfPoints="{len(grid.points)}" NumberOfCells="{count}">\n'.encode()
    yield b"<Points>\n"
    yield from _encode_array("Points", grid.points, "Float64")
    yield b"</Points>\n<Cells>\n"
    yield from _encode_array("connectivity", grid.cells.reshape(-1, 1), "Int64")
    yield from _encode_array("offsets", width * np.arange(1, count + 1)[:, None], "Int64")
    yield from _encode_array("types", np.full((count, 1), grid.vtk_type), "UInt8")
    yield b"</Cells>\n"
    for place, arrays in fields.items():
        yield f"<{place}{_active(arrays)}>\n".encode()
        for name, values in arrays.items():
            yield from _encode_array(name, values, "Float64")
        yield f"</{place}>\n".encode()
    yield b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n"


def encode_pieces(files: list[str], fields: Fields) -> bytes:
    """Return the .pvtu file that joins the pieces of one step."""
    lines = ['<PUnstructuredGrid GhostLevel="0">']
    lines += [f"<PPoints><PDataArray {_describe('Points', 3, 'Float64')}/></PPoints>"]
    for place, arrays in fields.items():
        lines += [f"<P{place}{_active(arrays)}>"]
        lines += [
            f"<PDataArray {_describe(name, values.shape[1], 'Float64')}/>"
            for name, values in arrays.items()
        ]
        lines += [f"</P{place}>"]
    lines += [f"<Piece Source={quoteattr(file)}/>" for file in files]
    lines += ["</PUnstructuredGrid>", "</VTKFile>\n"]
    return (START.format("PUnstructuredGrid") + "\n".join(lines)).encode()


def encode_collection(collection: Collection) -> bytes:
    """Return a .pvd file."""
    root = ElementTree.Element(
        "VTKFile", {"type": "Collection", "version": "1.0"} | collection.notes
    )
    datasets = ElementTree.SubElement(root, "Collection")
    for step in collection.steps:
        ElementTree.SubElement(datasets, "DataSet", step)
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def read_collection(path: Path) -> Collection | None:
    """Read a .pvd file. An absent or empty file has no steps, and any other kind gives None."""
    if not path.is_file() or path.stat().st_size == 0:
        return Collection({}, [])
    try:
        root = ElementTree.parse(path).getroot()
        steps = [{"timestep": "0"} | each.attrib for each in root.iter("DataSet")]
        is_valid = all("file" in step and np.isfinite(float(step["timestep"])) for step in steps)
    except (ElementTree.ParseError, ValueError):
        return None
    return Collection(root.attrib, steps) if is_valid and root.get("type") == "Collection" else None


def read_pieces(path: Path) -> list[str]:
    """Return the files that a .pvtu file names, or none if it cannot be read."""
    try:
        return [piece.get("Source", "") for piece in ElementTree.parse(path).iter("Piece")]
    except (ElementTree.ParseError, OSError):
        return []


def _encode_array(name: str, rows: np.ndarray, kind: str) -> Iterator[bytes]:
    data = rows.astype(NUMBER_TYPES[kind], copy=False).tobytes()
    yield f'<DataArray {_describe(name, rows.shape[1], kind)} format="binary">'.encode()
    yield base64.b64encode(len(data).to_bytes(8, "little") + data)
    yield b"</DataArray>\n"


def _describe(name: str, components: int, kind: str) -> str:
    return f'type="{kind}" Name={quoteattr(name)} NumberOfComponents="{components}"'


def _active(arrays: Mapping[str, Floats]) -> str:
    """Return the attributes that tell a viewer which arrays to show first."""
    roles = {1: "Scalars", 3: "Vectors", 9: "Tensors"}
    first = {roles.get(values.shape[1]): name for name, values in reversed(list(arrays.items()))}
    return "".join(f" {role}={quoteattr(name)}" for role, name in first.items() if role)
