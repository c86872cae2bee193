"""Image cubes in the formats of remote sensing: ENVI and TIFF."""

import math
import re

import numpy as np

from dcr_lightning._io.profiles import Profiles
from dcr_lightning._io.source import Source

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
_ORDERS = {
    "bsq": ("bands", "lines", "samples"),
    "bil": ("lines", "bands", "samples"),
    "bip": ("lines", "samples", "bands"),
}
_DATA_SUFFIXES = "", ".img", ".dat", ".raw", ".bin", ".bsq", ".bil", ".bip"
_FIELD = re.compile(r"^([^=\n]+)=[ \t]*(\{[^}]*\}|.*)", re.MULTILINE)
_GDAL_NO_DATA = 42113


def read_envi(source: Source) -> Profiles:
    """`source` is the header. The numbers are in a file beside it."""
    text = source.path.read_text("latin-1")
    fields = {key.strip().lower(): value.strip() for key, value in _FIELD.findall(text)}
    if lacking := {"lines", "samples", "bands", "data type", "interleave"} - fields.keys():
        raise source.error(f"an ENVI header needs {', '.join(map(repr, sorted(lacking)))}")
    beside = (source.path.with_name(source.path.stem + suffix) for suffix in _DATA_SUFFIXES)
    found = [path for path in beside if path.is_file()]
    if len(found) != 1:
        raise source.error(f"it needs one file of data beside it, such as {source.path.stem}.img")
    with source.parsing("an ENVI header"):
        if (kind := _TYPES.get(int(fields["data type"]))) is None:
            raise source.error(f"data type {fields['data type']} is not one of real numbers")
        dtype = np.dtype("<>"[int(fields.get("byte order", 0))] + kind)
        axes, offset = _ORDERS[fields["interleave"].lower()], int(fields.get("header offset", 0))
        shape = [int(fields[axis]) for axis in axes]
        source.require_size(shape, math.prod(shape))
        if (size := found[0].stat().st_size) != (due := offset + math.prod(shape) * dtype.itemsize):
            raise source.error(f"it declares {due:,} bytes, but {found[0].name} has {size:,}")
        values = np.fromfile(found[0], dtype, offset=offset).reshape(shape)
        values = values.transpose([axes.index(axis) for axis in _ORDERS["bip"]])
        account = [f"ENVI, with data in {found[0].name}"]
        values = _with_gaps(values, fields.get("data ignore value"), account)
        if "bbl" in fields:
            bad = np.array(fields["bbl"].strip("{}").split(","), float) == 0
            values[..., bad] = np.nan
            account.append(f"{bad.sum()} bands marked as bad")
        if (scale := float(fields.get("reflectance scale factor", 1))) != 1:
            values /= scale
            account.append(f"divided by its scale factor, {scale:g}")
    return Profiles(source, values, account, gene_axis=2)


def read_tiff(source: Source) -> Profiles:
    try:
        import tifffile
    except ImportError:
        raise source.error("reading TIFF needs a package: pip install tifffile") from None
    with source.parsing("TIFF"), tifffile.TiffFile(source.path) as file:
        series, account = file.series[0], ["TIFF"]
        if len(series.shape) != 3:
            raise source.error(f"its shape is {series.shape}; give an image with several bands")
        source.require_size(series.shape, series.size)
        code = file.pages.first.tags.valueof(_GDAL_NO_DATA)
        values = _with_gaps(series.asarray(), code, account)
    named = [at for at in (0, 2) if series.axes[at] in "SC"]
    return Profiles(source, values, account, gene_axis=named[0] if named else None)


def _with_gaps(values: np.ndarray, code: str | None, account: list[str]) -> np.ndarray:
    precise = values.astype(np.float64, order="C", casting="same_kind")
    if code is not None:
        precise[values == float(code)] = np.nan
        account.append(f"{float(code):g} is missing")
    return precise
