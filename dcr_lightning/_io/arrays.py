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
from dcr_lightning._io.matlab import read_matlab
from dcr_lightning._io.source import Source

Matrix = Any
"""A float64 NumPy array or SciPy sparse array."""

NAME_ARRAYS = ("columns", "labels", "label_header", "label_columns", "label_cells")
"""The arrays of text that may accompany a table's values in an .npz file."""

_CSR_PARTS = ("data", "indices", "indptr", "shape")
_REAL = r"[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?+\d++)?|[+-]?(?i:nan|inf(?:inity)?)"


def read_array(source: Source, cubes: bool = False) -> Matrix:
    """The vector or matrix in a file; with `cubes`, it may have three axes."""
    if source.format not in _READERS:
        raise source.error(f"this is a graph ({source.format}), where a table of numbers is needed")
    name, reader = _READERS[source.format]
    if source.compressed and reader is not _matrix_market:
        raise source.error("only text files can be read through gzip; unpack this one")
    with source.parsing(name):
        matrix = reader(source)
        if matrix.dtype.kind not in "biuf":
            raise source.error(f"it holds {matrix.dtype} values; give real numbers")
        if not 1 <= matrix.ndim <= 2 + cubes:
            wanted = "a matrix or a cube" if cubes else "a vector or a matrix"
            raise source.error(f"its shape is {matrix.shape}; give {wanted}")
        if not scipy.sparse.issparse(matrix):
            return matrix if isinstance(matrix, np.memmap) else matrix.astype(np.float64)
        source.require_size(matrix.shape, matrix.nnz)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return scipy.sparse.coo_array(matrix, dtype=np.float64)


def read_names(source: Source) -> dict[str, tuple[str, ...]]:
    """Those of `NAME_ARRAYS` that the file has."""
    if source.format != "NumPy archive":
        return {}
    with source.parsing("a NumPy archive"), np.load(source.path, allow_pickle=False) as archive:
        if any(name.endswith("indptr") for name in archive) and "format" not in archive:
            return {}  # Beside the parts of a matrix, "labels" are the classes of its nodes.
        found = {name: archive[name] for name in NAME_ARRAYS[:3] if name in archive}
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
    header = re.match(r"(?>(?:\s*+%.*\n)*)\s*+.*", text)
    invalid = re.compile(rf"\n(?![ \t]*+(?:{entry})?[ \t]*+\n)(.+)")
    if header and (fault := invalid.search(text, header.end())):
        raise source.error(
            f"{fault[1][:60]!r} is not an entry of a {field} {layout} matrix",
            text.count("\n", 0, fault.start(1)) + 1,
        )
    return scipy.io.mmread(io.BytesIO(text.encode()), spmatrix=False)


def _npy(source: Source) -> Matrix:
    with source.open() as stream:
        _check_header(source, stream)
    return np.load(source.path, mmap_mode="r", allow_pickle=False)


def _npz(source: Source) -> Matrix:
    with zipfile.ZipFile(source.path) as archive:
        members = {name.removesuffix(".npy"): name for name in archive.namelist()}
        arrays = [name for name in members if name not in NAME_ARRAYS]
        whole = {"format", "shape", "data"} <= members.keys()
        parts = {} if whole else _csr_parts(arrays)
        used = arrays
        if not whole:
            name = source.choose([*parts, *arrays], "array", list(parts))
            used = parts.get(name, [name])
        for name in members.keys() & {*used, *NAME_ARRAYS[: 0 if parts else None]}:
            with archive.open(members[name]) as stream:
                _check_header(source, stream)
    with np.load(source.path, allow_pickle=False) as stored:
        if len(used) == 1:
            return stored[used[0]]
        shape = stored["shape" if whole else used[-1]].tolist()
        source.require_size(shape, 0)
        if not whole:
            return scipy.sparse.csr_array(tuple(stored[name] for name in used[:-1]), tuple(shape))
    return scipy.sparse.load_npz(source.path)


def _csr_parts(names: list[str]) -> dict[str, list[str]]:
    """The matrices that are stored in parts, as "adj" is in adj_data, adj_indices and so on."""
    prefixes = [name.removesuffix("indptr") for name in names if name.endswith("indptr")]
    found = {p.rstrip("_.") or "csr": [p + part for part in _CSR_PARTS] for p in prefixes}
    return {name: parts for name, parts in found.items() if set(parts) <= set(names)}


def _check_header(source: Source, stream: IO[bytes]) -> None:
    npy = np.lib.format
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which are never loaded; save plain arrays")
    source.require_size(shape if len(shape) > 1 else (), math.prod(shape))


_READERS = {
    "Matrix Market": ("Matrix Market", _matrix_market),
    "NumPy": ("a NumPy array", _npy),
    "NumPy archive": ("a NumPy archive", _npz),
    "MATLAB": ("a MATLAB file", read_matlab),
}
