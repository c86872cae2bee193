"""`Profiles` from any file that can hold them."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.sparse

from dcr_lightning._io import formats, words
from dcr_lightning._io.arrays import Matrix, read_array, read_names
from dcr_lightning._io.cubes import read_envi, read_tiff
from dcr_lightning._io.encoding import open_text
from dcr_lightning._io.hdf5 import read_hdf5
from dcr_lightning._io.layout import Layout, find_layout, is_text
from dcr_lightning._io.names import cells_of, positions, whole
from dcr_lightning._io.points import Points, coordinate_columns
from dcr_lightning._io.profiles import Namings, Profiles
from dcr_lightning._io.rows import Rows, as_name
from dcr_lightning._io.sentinels import warn_of_codes
from dcr_lightning._io.source import Dialect, FilePath, Source, listed
from dcr_lightning._io.tables import text_tables

_READERS = {"HDF5": read_hdf5, "ENVI": read_envi, "TIFF": read_tiff}
_LISTS = ("features", "genes"), ("barcodes", "cells", "spots")
_LIST_SUFFIXES = ".tsv", ".tsv.gz", ".txt", ".txt.gz"


def read_profiles(
    path: FilePath, dialect: Dialect, expected: Sequence[str] = (), remark: str | None = None
) -> Profiles:
    """In a table, `expected` holds names that columns may have, and `remark` one that is text."""
    source = Source(matrix_in(path), dialect, profiles=True)
    if source.format in formats.TABLES:
        found = _table(source, expected, remark)
    else:
        found = _READERS.get(source.format, _array)(source)
    values = found.values
    if values.dtype.kind not in "biuf" or values.ndim < 2 or 0 in values.shape:
        raise source.error(f"it holds {values.dtype} of shape {values.shape}; give a real matrix")
    if not scipy.sparse.issparse(values):
        values = np.array(values, np.float64, copy=None if values.flags.writeable else True)
        if "none" not in dialect.missing:
            warn_of_codes(source.path, values.reshape(len(values), -1), set())
    elif values.dtype.kind == "b" or dialect.missing_numbers:
        values = values.astype(np.float64)
    numbers = stored(values)
    if codes := dialect.missing_numbers:
        numbers[np.isin(numbers, [*codes, *np.array(codes, np.float32)])] = np.nan
    if np.isinf(numbers).any():
        raise source.error("it holds an infinite value; use NaN for a missing one")
    return replace(found, values=values)


def matrix_in(path: FilePath) -> FilePath:
    """The file that a folder stands for, as 10x Genomics' tools write one."""
    found = sorted(Path(path).glob("*matrix.mtx*"))
    return found[0] if len(found) == 1 else path


def stored(values: Matrix) -> np.ndarray:
    """The numbers that a matrix keeps in memory."""
    return values.data if scipy.sparse.issparse(values) else values


def _array(source: Source) -> Profiles:
    values, names = read_array(source, cubes=True), read_names(source)
    account = [" ".join(filter(None, [source.format, source.part and repr(source.part)]))]
    if values.ndim != 2:
        return Profiles(source, values, account)
    values = values.tocsr() if scipy.sparse.issparse(values) else values
    if source.format == "Matrix Market":
        return _with_lists(Profiles(source, values, account))
    namings: list[Namings] = []
    for key, size in zip(("labels", "columns"), values.shape, strict=True):
        if key in names and len(names[key]) != size:
            raise source.error(f"{key} has {len(names[key])} names, where {size} are needed")
        namings.append({"": names[key]} if key in names else {})
    return Profiles(source, values, account, (namings[0], namings[1]))


def _with_lists(found: Profiles) -> Profiles:
    """Names from features.tsv and barcodes.tsv beside matrix.mtx. All three may have a prefix."""
    source, shape = found.source, found.values.shape
    stem = source.path.name.partition(".mtx")[0]
    prefixes = [stem.removesuffix("matrix"), f"{stem}_", f"{stem}.", ""]
    lists: list[tuple[Path, list[list[str]]] | None] = []
    for kinds in _LISTS:
        names = (p + kind + suffix for p in prefixes for kind in kinds for suffix in _LIST_SUFFIXES)
        path = next(filter(Path.is_file, map(source.path.with_name, names)), None)
        lists.append((path, _lines(Source(path, source.dialect))) if path else None)
    if not any(lists):
        return found
    sizes = [own and len(own[1]) for own in lists]
    fits = [
        axis
        for axis in (0, 1)
        if sizes[0] in (None, shape[axis]) and sizes[1] in (None, shape[1 - axis])
    ]
    if not fits:
        counts = " and ".join(f"{own[0].name} lists {len(own[1])}" for own in lists if own)
        raise source.error(f"it is {shape[0]} × {shape[1]}, but {counts}; give a name on each line")
    if len(fits) > 1 and source.dialect.transpose is None:
        source.warn("it is square, and its rows are read as the genes; confirm that (--transpose)")
    axis = fits[-1] if source.dialect.transpose is False else fits[0]
    genes, spots = (_namings(*own) if own else {} for own in lists)
    account = [*found.account, f"names from {listed([own[0].name for own in lists if own])}"]
    namings = (spots, genes) if axis else (genes, spots)
    return replace(found, account=account, names=namings, gene_axis=axis)


def _lines(source: Source) -> list[list[str]]:
    with open_text(source) as text:
        return [[c.strip().strip('"') for c in line.split("\t")] for line in text if line.strip()]


def _namings(path: Path, lines: list[list[str]]) -> Namings:
    """10x Genomics lists a gene's id, and then its symbol."""
    columns = list(zip(*lines, strict=False))[:2]
    if len(columns) == 1:
        return {"": columns[0]}
    return {f"column {at + 1} of {path.name}": own for at, own in enumerate(columns)}


def _table(source: Source, expected: Sequence[str], remark: str | None) -> Profiles:
    """Counts are mostly zeros, so a table is kept sparse from its first block on."""
    with Rows(source) as rows:
        if source.dialect.header is None and words.is_profile_name(rows.sample[0][1][0]):
            source.dialect = replace(source.dialect, header=len(rows.sample[0][1]) > 1 or None)
        layout = _with_all_labels(rows, find_layout(rows, expected), remark)
        blocks, labels = [], list[str]()
        warned = set[float]()
        for table in text_tables(rows, layout):
            if "none" not in source.dialect.missing:
                warn_of_codes(source.path, table.values, warned)
            blocks.append(scipy.sparse.csr_array(table.values))
            labels += table.labels or ()
    values, columns, places = scipy.sparse.vstack(blocks, "csr"), table.columns or (), None
    titles = cells_of(table.label_header or "") if layout.header else [""] * len(layout.labels)
    down = {
        title or f"column {at + 1}" * bool(at): list(map(whole, cells))
        for at, (title, cells) in enumerate(
            zip(titles, zip(*map(cells_of, labels), strict=True), strict=False)
        )
    }
    groups = coordinate_columns(columns)
    if len(groups) == 1:
        axes = [columns[at] for at in groups[0]]
        account = [f"coordinates from {listed(list(map(repr, axes)))}"]
        places = Points(values[:, groups[0]].toarray(), None, False, account, axes)
    if groups:
        kept = sorted(set(range(len(columns))).difference(*groups))
        values, columns = values[:, kept], tuple(columns[at] for at in kept)
    remarks = {title: cells.copy for title, cells in down.items()}
    names = down, {"": columns} if columns else {}
    return Profiles(source, values, list(table.account), names, None, places, remarks)


def _with_all_labels(rows: Rows, layout: Layout, remark: str | None) -> Layout:
    """Also a column of types, and a first one that numbers spots or genes, or gives wavelengths."""
    if not layout.header:
        return layout
    titles, body = list(map(as_name, layout.header)), rows.sample[layout.start :]
    asked = positions([remark], titles)[0] if remark else None
    more = {
        at
        for at in layout.columns
        if at == asked
        or (at <= len(layout.labels) and words.is_profile_name(titles[at]))
        or (words.is_type(titles[at]) and is_text([row[at] for _, row in body if row[at:]]))
    }
    columns = [at for at in layout.columns if at not in more]
    return replace(layout, labels=sorted({*layout.labels, *more}), columns=columns)
