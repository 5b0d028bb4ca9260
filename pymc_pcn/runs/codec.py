"""Nested data in an .npz file, exactly and without pickle."""

import json
import math
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pymc_pcn.runs.files import damaged, replacing


def save(path: Path, tree: Any) -> None:
    """Replace `path` atomically by a file that holds `tree`."""
    arrays: dict[str, Any] = {}
    text = json.dumps(_encode(tree, arrays, "state"), allow_nan=False)
    with replacing(path) as file:
        np.savez(file, tree=np.frombuffer(text.encode(), np.uint8), **arrays)


def load(path: Path) -> Any:
    """Read what `save` wrote, with the same types and bits."""
    if not path.is_file():
        raise damaged(path, "is missing")
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if archive.testzip() is not None:
                    raise ValueError("wrong checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:
                return _decode(json.loads(arrays["tree"].tobytes()), arrays)
        except MemoryError:
            raise
        except Exception as error:  # zipfile has a different exception for each broken field
            raise damaged(path, f"cannot be read ({error})") from error


def size_of(tree: Any) -> int:
    """The bytes in the arrays of `tree`."""
    if isinstance(tree, dict):
        return sum(map(size_of, tree.values()))
    if isinstance(tree, list | tuple):
        return sum(map(size_of, tree))
    return getattr(tree, "nbytes", 0)


def _encode(value: Any, arrays: dict[str, Any], where: str) -> Any:
    # NumPy first: float64 is also a Python float, but promotes float32 differently.
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"array": name}
    if isinstance(value, np.number | np.bool_):
        return {"scalar": [value.dtype.str, value.tobytes().hex()]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if type(value) in (list, tuple):
        items = [_encode(item, arrays, where) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"dict": {k: _encode(v, arrays, f"{where}.{k}") for k, v in value.items()}}
    raise TypeError(
        f"A checkpoint cannot store {where}, a {type(value).__name__}. Keep a step's "
        "sampling_state to numeric arrays, numbers, strings, None, and lists, tuples and "
        "string-keyed dicts of those."
    )


def _decode(node: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    match node:
        case list():
            return [_decode(item, arrays) for item in node]
        case {"array": name}:
            return arrays[name]
        case {"scalar": [dtype, digits]}:
            return np.frombuffer(bytes.fromhex(digits), dtype)[0]
        case {"float": text}:
            return float(text)
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"dict": items}:
            return {key: _decode(item, arrays) for key, item in items.items()}
        case dict():
            raise ValueError(f"unknown entry {list(node)}")
    return node
