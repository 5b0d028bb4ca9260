"""Draws on disk, as uncompressed Zarr (format 2) arrays.

Such a chunk is the raw bytes of consecutive draws of one chain. Writing those here, and not
through the zarr package, lets a chain append without rewriting what it has already stored, and
sync and checksum exactly that much.
"""

import json
import math
import re
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pymc_pcn.runs.files import damaged, replacing

CHUNK_BYTES = 2**22


@dataclass(frozen=True)
class Column:
    """One variable or sampler statistic. `shape` and `dims` are those of a single draw."""

    group: str
    name: str
    dtype: str
    shape: list[int]
    dims: list[str]
    #: For a statistic, the index of each step that emits it and that step's name for it.
    sources: list[tuple[int, str]]
    folder: str
    chunk: int

    @property
    def nbytes(self) -> int:
        return np.dtype(self.dtype).itemsize * math.prod(self.shape)

    @property
    def blank(self) -> float:
        """What stands for a value that was never written."""
        return np.nan if np.dtype(self.dtype).kind == "f" else 0


def make_columns(
    group: str,
    examples: Mapping[str, np.ndarray],
    dims: Mapping[str, Sequence[str]],
    sources: Mapping[str, list[tuple[int, str]]],
    draws: int,
) -> list[Column]:
    """Lay out a group, given one draw of each of its arrays."""
    columns: list[Column] = []
    for name, value in examples.items():
        folder = _escape(name)
        # `f` and `F` would share a folder on macOS and Windows.
        while any(folder.casefold() == other.folder.casefold() for other in columns):
            folder += "_"
        chunk = max(1, min(CHUNK_BYTES // max(value.nbytes, 1), max(draws, 64), 8192))
        layout = value.dtype.str, list(value.shape), list(dims[name])
        columns.append(Column(group, name, *layout, sources.get(name, []), folder, chunk))
    return columns


def _escape(name: str) -> str:
    return re.sub(r'^\.|[\x00-\x1f/\\:*?"<>|%]', lambda found: f"%{ord(found[0]):02X}", name)


class DrawArray:
    """The (chain, draw, ...) array of one column, in tuning or after it."""

    def __init__(self, root: Path, column: Column, warmup: bool) -> None:
        self.column = column
        self.group = "warmup_" * warmup + column.group
        self.key = f"{self.group}/{column.folder}"
        self.path = root / self.key

    def _pieces(self, chain: int, start: int, stop: int) -> Iterator[tuple[Path, int, int]]:
        """The file, first row and number of rows of each chunk that a range of draws meets."""
        while start < stop and self.column.nbytes:
            block, row = divmod(start, self.column.chunk)
            count = min(self.column.chunk - row, stop - start)
            yield self.path / (f"{chain}.{block}" + ".0" * len(self.column.shape)), row, count
            start += count

    def write(self, chain: int, start: int, values: np.ndarray) -> list[Path]:
        """Store draws from `start` on, leaving earlier ones untouched. Return the files used."""
        column, paths = self.column, []
        for path, row, count in self._pieces(chain, start, start + len(values)):
            piece, values = values[:count], values[count:]
            if row:
                with path.open("r+b") as file:
                    file.seek(row * column.nbytes)
                    file.write(piece.data)
            else:
                rest = np.full((column.chunk - count, *column.shape), column.blank, column.dtype)
                with replacing(path, durable=False) as new:
                    new.write(piece.data)
                    new.write(rest.data)
            paths.append(path)
        return paths

    def read(self, chain: int, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield a range of draws, at most one chunk at a time."""
        column = self.column
        for path, row, count in self._pieces(chain, start, stop):
            if not path.is_file():
                raise damaged(path, "is missing")
            if path.stat().st_size != column.chunk * column.nbytes:
                raise damaged(path, "has the wrong size")
            size = count * math.prod(column.shape)
            values = np.fromfile(path, column.dtype, size, offset=row * column.nbytes)
            yield values.reshape(count, *column.shape)

    def checksum(self, chain: int, count: int) -> int:
        total = 0
        for values in self.read(chain, 0, count):
            total = zlib.crc32(values.data, total)
        return total


def write_metadata(
    root: Path, lengths: Mapping[DrawArray, int], chains: int, coords: Mapping[str, np.ndarray]
) -> None:
    """Describe the arrays to Zarr readers. Resuming reads none of this."""
    documents: dict[str, Any] = {".zgroup": {"zarr_format": 2}}
    files: dict[str, bytes] = {}

    def describe(key: str, dtype: str, shape: list[int], chunks: list[int], dims: list) -> None:
        documents[f"{key}/.zattrs"] = {"_ARRAY_DIMENSIONS": dims}
        documents[f"{key}/.zarray"] = {
            "zarr_format": 2,
            "shape": shape,
            "chunks": [max(size, 1) for size in chunks],
            "dtype": dtype,
            "order": "C",
            "compressor": None,
            "filters": None,
            # xarray would mask an integer fill value wherever it was really drawn.
            "fill_value": "NaN" if np.dtype(dtype).kind == "f" else None,
        }

    taken = {array.key.casefold() for array in lengths}
    for array, length in lengths.items():
        column = array.column
        documents[f"{array.group}/.zgroup"] = {"zarr_format": 2}
        dims = ["chain", "draw", *column.dims]
        shape = [chains, length, *column.shape]
        describe(array.key, column.dtype, shape, [1, column.chunk, *column.shape], dims)
        for dim, size in zip(dims, shape, strict=True):
            key, values = f"{array.group}/{dim}", coords.get(dim, np.arange(size))
            usable = key.casefold() not in taken and dim == _escape(dim)
            if usable and values.dtype.kind in "biufU":
                taken.add(key.casefold())
                describe(key, values.dtype.str, [len(values)], [len(values)], [dim])
                files[f"{key}/0"] = values.tobytes()

    documents[".zmetadata"] = {"zarr_consolidated_format": 1, "metadata": dict(documents)}
    files |= {key: json.dumps(document).encode() for key, document in documents.items()}
    for key, contents in files.items():
        path = root / key
        if not path.is_file() or path.read_bytes() != contents:
            path.parent.mkdir(parents=True, exist_ok=True)
            with replacing(path, durable=False) as file:
                file.write(contents)


def read_coords(root: Path, dims: Collection[str]) -> dict[str, np.ndarray]:
    """Those that `write_metadata` has written for these dimensions of the posterior."""
    coords = {}
    for dim in dims:
        with suppress(OSError, ValueError, KeyError):
            path = root / "posterior" / dim
            dtype = json.loads((path / ".zarray").read_bytes())["dtype"]
            coords[dim] = np.frombuffer((path / "0").read_bytes(), dtype)
    return coords
