"""Matrices from MATLAB files of any version. A field of a struct is named as in MATLAB: G.W."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse

from dcr_lightning._io.source import Source

_NUMBERS = re.compile(r"double|single|u?int\d+|logical|sparse")


def read_matlab(source: Source) -> Any:
    if source.start.startswith(b"MATLAB 7.3"):
        return _from_hdf5(source)

    def load(name: str) -> Any:
        return scipy.io.loadmat(source.path, variable_names=[name], spmatrix=False)[name]

    listing = scipy.io.whosmat(source.path)
    shapes = {name: shape for name, shape, kind in listing if _NUMBERS.fullmatch(kind)}
    fields: dict[str, Any] = {}
    if source.part not in shapes:
        for name, shape, kind in listing:
            if kind == "struct" and math.prod(shape) == 1:
                fields.update(_fields(name, load(name)))
    name = _choose(source, shapes | {name: value.shape for name, value in fields.items()})
    if name in fields:
        return fields[name]
    sparse = any(entry[0] == name and entry[2] in ("sparse", "logical") for entry in listing)
    source.require_size(shapes[name], 0 if sparse else math.prod(shapes[name]))
    return load(name)


def _fields(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _fields(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc":
        yield name, value


def _choose(source: Source, shapes: Mapping[str, Sequence[int]]) -> str:
    """The variable that was asked for, or the only one that is more than a number."""
    if source.part and source.part in shapes:
        return source.part
    inside = [name for name in shapes if name.startswith(f"{source.part}.")]
    larger = [name for name in inside or shapes if math.prod(shapes[name]) > 1]
    # SuiteSparse stores a matrix as Problem.A, beside its right-hand side and coordinates.
    likely = [name for name in larger if "." not in name or name == "Problem.A"] or larger
    if inside:
        source.part = None
    return source.choose(inside or list(shapes), "numeric variable", likely)


def _from_hdf5(source: Source) -> Any:
    """Version 7.3 is HDF5, with the axes reversed, and a sparse matrix as a group in CSC form."""
    import h5py

    shapes: dict[str, tuple[int, ...]] = {}

    def note(path: str, item: Any) -> None:
        kind = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if _NUMBERS.fullmatch(kind) and path[0] != "#" and "MATLAB_empty" not in item.attrs:
            rows = item.attrs.get("MATLAB_sparse")
            shape = item.shape[::-1] if rows is None else (int(rows), len(item["jc"]) - 1)
            shapes[path.replace("/", ".")] = shape

    with h5py.File(source.path, "r") as file:
        file.visititems(note)
        name = _choose(source, shapes)
        item, shape = file[name.replace(".", "/")], shapes[name]
        if isinstance(item, h5py.Dataset):
            source.require_size(shape, item.size)
            return item[()].T
        source.require_size(shape, max(part.size for part in item.values()))
        data, rows = (item[part][()] if part in item else np.zeros(0) for part in ("data", "ir"))
        parts = data, rows.astype(np.int64), item["jc"][()].astype(np.int64)
        return scipy.sparse.csc_array(parts, shape=shape)
