"""Matrices from Matrix Market, NumPy, SciPy and MATLAB files. Nothing is ever unpickled."""

import io
import math
import re
import zipfile
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.source import Source

Matrix = Any
"""A float64 NumPy array or SciPy sparse array."""

NAME_ARRAYS = ("columns", "labels", "label_header")
"""The arrays of text that may accompany a table's values in an .npz file."""

_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+|logical|sparse")
_REAL = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?+|[+-]?(?i:nan|inf(?:inity)?)"


def is_array_file(source: Source) -> bool:
    return source.suffix in _READERS or source.start.lower().startswith(b"%%matrixmarket")


def read_array(source: Source) -> Matrix:
    """The vector or matrix in a file."""
    name, reader = _READERS.get(source.suffix, _READERS[".mtx"])
    if source.compressed and reader is not _matrix_market:
        raise source.error("only text files can be read through gzip; unpack this one")
    with source.parsing(name):
        matrix = reader(source)
        if matrix.dtype.kind not in "biuf":
            raise source.error(f"it holds {matrix.dtype} values; give real numbers")
        if matrix.ndim not in (1, 2):
            raise source.error(f"its shape is {matrix.shape}; give a vector or a matrix")
        if not scipy.sparse.issparse(matrix):
            return matrix if isinstance(matrix, np.memmap) else matrix.astype(np.float64)
        source.require_size(matrix.shape, matrix.nnz)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return scipy.sparse.coo_array(matrix, dtype=np.float64)


def read_names(source: Source) -> dict[str, tuple[str, ...]]:
    """Those of `NAME_ARRAYS` that the file has."""
    if source.suffix != ".npz":
        return {}
    with source.parsing("a NumPy archive"), np.load(source.path, allow_pickle=False) as archive:
        found = {name: archive[name] for name in NAME_ARRAYS if name in archive}
    return {name: tuple(map(str, array.astype(str).ravel())) for name, array in found.items()}


def _matrix_market(source: Source) -> Matrix:
    with open_text(source) as stream:
        text = stream.read() + "\n"
    rows, columns, entries, layout, field, _ = scipy.io.mminfo(io.BytesIO(text.encode()))
    source.require_size((rows, columns), entries if layout == "coordinate" else rows * columns)
    if field == "complex":
        raise source.error("it holds complex values; give real numbers", 1)
    if entries > 2 * len(text):
        raise source.error(f"it declares {entries:,} entries, but is too short to hold them")

    # SciPy stops reading a line where it stops understanding it: 1,5 would be 1.
    parts = [r"\d++"] * 2 if layout == "coordinate" else []
    parts += {"pattern": [], "integer": [r"[+-]?\d++(?:\.0*)?"]}.get(field, [f"(?:{_REAL})"])
    entry = r"[ \t]++".join(parts)
    valid = re.match(rf"(?:\s*+%.*\n)*+\s*+.*\n(?:[ \t]*+(?:{entry})?+[ \t]*+\n)*+", text)
    if valid and valid.end() < len(text):
        fault = text[valid.end() : text.index("\n", valid.end())]
        raise source.error(
            f"{fault[:60]!r} is not an entry of a {field} {layout} matrix",
            text.count("\n", 0, valid.end()) + 1,
        )
    return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)


def _npy(source: Source) -> Matrix:
    with source.open() as stream:
        _check_header(source, stream)
    return np.load(source.path, mmap_mode="r", allow_pickle=False)


def _npz(source: Source) -> Matrix:
    with zipfile.ZipFile(source.path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        sparse = {"format", "shape", "data"} <= members.keys()
        arrays = [name for name in members if name not in NAME_ARRAYS]
        used = arrays if sparse else [source.choose(arrays, "array")]
        for name in members.keys() & {*used, *NAME_ARRAYS}:
            with archive.open(members[name]) as stream:
                _check_header(source, stream)
    with np.load(source.path, allow_pickle=False) as arrays:
        if not sparse:
            return arrays[used[0]]
        source.require_size(arrays["shape"].tolist(), 0)
    return scipy.sparse.load_npz(source.path)


def _check_header(source: Source, stream: IO[bytes]) -> None:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which are never loaded; save plain arrays")
    source.require_size(shape if len(shape) > 1 else (), math.prod(shape))


def _matlab(source: Source) -> Matrix:
    if source.start.startswith(b"MATLAB 7.3"):
        raise source.error("this is a version 7.3 file; in MATLAB, save it with '-v7'")
    shapes = {
        name: (shape, kind)
        for name, shape, kind in scipy.io.whosmat(source.path)
        if _MATLAB_NUMBERS.fullmatch(kind) or (name, kind) == ("Problem", "struct")
    }
    larger = [name for name, (shape, _) in shapes.items() if math.prod(shape) > 1]
    name = source.choose(list(shapes), "numeric variable", larger)
    shape, kind = shapes[name]
    source.require_size(shape, 0 if kind in ("sparse", "logical") else math.prod(shape))
    value = scipy.io.loadmat(source.path, variable_names=[name], spmatrix=False)[name]
    return value["A"][0, 0] if kind == "struct" else value  # As SuiteSparse stores a matrix.


_READERS = {
    ".mtx": ("Matrix Market", _matrix_market),
    ".npy": ("a NumPy array", _npy),
    ".npz": ("a NumPy archive", _npz),
    ".mat": ("a MATLAB file", _matlab),
}
