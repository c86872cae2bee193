"""AnnData's .h5ad and 10x Genomics' .h5, by h5py alone."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from dcr_lightning._io.arrays import Matrix
from dcr_lightning._io.points import Points, coordinate_columns
from dcr_lightning._io.profiles import Profiles
from dcr_lightning._io.source import Source, listed

_SPATIAL = "spatial", "X_spatial"
_SAMPLED = 100_000


def read_hdf5(source: Source) -> Profiles:
    """X, or the layer or ``raw`` that ``FILE:NAME`` picks."""
    with _opened(source) as file:
        return _anndata(source, file) if "obs" in file else _tenx(source, file)


def read_places(source: Source, columns: Sequence[str]) -> Points:
    """From an entry of obsm, or from columns of obs. With none named, from the usual ones."""
    with _opened(source) as file:
        if (found := _places(source, file, columns) if "obs" in file else None) is None:
            known = [*file.get("obsm", ()), *(_titles(file["obs"]) if "obs" in file else ())]
            raise source.error(
                f"it has no coordinates{f' in {listed(columns)}' * bool(columns)}; name an entry "
                f"of obsm or two columns of obs, as in {source.naming('x,y')}; it has "
                f"{listed(known) or 'neither'}"
            )
        return found


@contextmanager
def _opened(source: Source) -> Iterator[Any]:
    import h5py

    if source.compressed:
        raise source.error("only text files can be read through gzip; unpack this one")
    with source.parsing("HDF5"), h5py.File(source.path, "r") as file:
        if "obs" in file and not isinstance(file["obs"], h5py.Group):
            raise source.error("anndata wrote this before its version 0.7; read and write it anew")
        yield file


def _anndata(source: Source, file: Any) -> Profiles:
    matrices = {"X": "X", "raw": "raw/X"} | {
        name: f"layers/{name}" for name in file.get("layers", ())
    }
    matrices = {name: path for name, path in matrices.items() if path in file}
    source.part = source.part and source.part.removeprefix("layers/")
    asked, name = source.part, source.choose(list(matrices), "matrix", ["X"] * ("X" in matrices))
    values = _matrix(source, file[matrices[name]])
    some = values.data[:_SAMPLED] if scipy.sparse.issparse(values) else values.flat[:_SAMPLED]
    if not asked and (some % 1).any() and (len(matrices) > 1 or "uns/log1p" in file):
        other = next((other for other in matrices if "count" in other.lower()), [*matrices][-1])
        remedy = f"pick them, as in {source.naming(other)}" if other != name else "use them"
        source.warn(
            f"{name} may be normalised or logarithms, and only counts mix linearly; {remedy}, or "
            f"confirm it with {source.naming(name)}"
        )
    obs, var = file["obs"], file["raw/var" if name == "raw" else "var"]
    genes = {title: _text(var, title) for title in _titles(var) if _is_text(var[title])}
    names = _index(obs), _index(var) | genes
    if values.shape != tuple(len(next(iter(own.values()))) for own in names):
        raise source.error(f"{name} has shape {values.shape}, which is not that of obs and var")
    remarks = {title: partial(_remark, source, title) for title in _titles(obs)}
    account = [f"AnnData {matrices[name]!r}"]
    return Profiles(source, values, account, names, 1, _places(source, file, ()), remarks)


def _tenx(source: Source, file: Any) -> Profiles:
    if "matrix/barcodes" not in file:
        raise source.error("this HDF5 file is neither AnnData nor a feature matrix of 10x Genomics")
    group = file["matrix"]
    genes = {title: _text(group["features"], title) for title in ("name", "id")}
    names = genes, {"barcode": _text(group, "barcodes")}
    values = _compressed(source, group, scipy.sparse.csc_array, group["shape"][()])
    return Profiles(source, values, ["10x Genomics HDF5"], names, 0)


def _matrix(source: Source, item: Any) -> Matrix:
    if hasattr(item, "dtype"):
        source.require_size(item.shape, item.size)
        return item[()]
    by_rows = {"csr_matrix": True, "csc_matrix": False}[item.attrs["encoding-type"]]
    kind = scipy.sparse.csr_array if by_rows else scipy.sparse.csc_array
    return _compressed(source, item, kind, item.attrs["shape"])


def _compressed(source: Source, group: Any, kind: Any, shape: np.ndarray) -> Matrix:
    parts = [group[name] for name in ("data", "indices", "indptr")]
    source.require_size(shape.tolist(), max(part.size for part in parts))
    data, indices, offsets = (part[()] for part in parts)
    if offsets[-1] < 2**31:  # Or SciPy would widen the indices to match.
        offsets = offsets.astype(np.int32)
    matrix = kind((data, indices, offsets), tuple(shape.tolist()))
    matrix.check_format(full_check=True)
    return matrix


def _places(source: Source, file: Any, columns: Sequence[str]) -> Points | None:
    obs, titles = file["obs"], _titles(file["obs"])
    keys = columns if len(columns) == 1 else () if columns else _SPATIAL
    if key := next((key for key in keys if key in file.get("obsm", ())), None):
        frame, where = file["obsm"][key], f"obsm {key!r}"
        columns = () if hasattr(frame, "dtype") else _titles(frame)
    else:
        if not columns and len(groups := coordinate_columns(titles)) == 1:
            columns = [titles[at] for at in groups[0]]
        if not columns or not set(columns) <= set(titles):
            return None
        frame, where = obs, f"obs {listed(list(map(repr, columns)))}"
    if columns:
        values = np.stack([[float(v or "nan") for v in _text(frame, c)] for c in columns], axis=1)
    else:
        values = _matrix(source, frame).astype(np.float64)
    if len(slides := [key for key in file.get("uns/spatial", ()) if key != "is_single"]) > 1:
        source.warn(
            f"it holds the slides {listed(slides)}, and spots are joined across them wherever "
            "their coordinates overlap; move the slides apart, or unmix each by itself"
        )
    (names,) = _index(obs).values()
    return Points(values, names, False, [f"coordinates from {where}"], columns)


def _titles(frame: Any) -> list[str]:
    return [title for title in map(str, frame.attrs.get("column-order", ())) if title in frame]


def _index(frame: Any) -> dict[str, Sequence[str]]:
    title = frame.attrs["_index"]
    return {"" if title == "_index" else title: _text(frame, title)}


def _is_text(item: Any) -> bool:
    if not hasattr(item, "dtype"):
        return _is_text(item["categories" if "categories" in item else "values"])
    return item.dtype.kind in "OS" or "categories" in item.attrs


def _remark(source: Source, title: str) -> Sequence[str]:
    with _opened(source) as file:
        return _text(file["obs"], title)


def _text(frame: Any, title: str) -> list[str]:
    """A column of a data frame, in any of its encodings, with "" for a gap."""
    item = frame[title]
    if not hasattr(item, "dtype"):
        if "codes" in item:
            return np.array([*_text(item, "categories"), ""], object)[item["codes"][()]].tolist()
        cells = zip(_text(item, "values"), item["mask"][()], strict=True)
        return ["" if absent else cell for cell, absent in cells]
    if "categories" in item.attrs:  # As anndata 0.7 wrote them.
        return np.array([*_text(frame["__categories"], title), ""], object)[item[()]].tolist()
    if item.dtype.kind in "OS":
        return item.asstr("utf-8")[()].tolist()
    return ["" if value != value else str(value) for value in item[()].tolist()]
