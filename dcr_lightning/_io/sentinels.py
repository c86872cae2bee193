"""Numbers that are probably codes for a missing value."""

import warnings

import numpy as np

from dcr_lightning._io.source import FilePath

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_CODES = np.array(
    [*np.negative(_NINES), *_NINES[3:], -32768, -32767, 32767, 65535, 1e20, -1e30, 1e30]
)
_REPEATS = 3


def warn_of_codes(path: FilePath, values: np.ndarray, warned: set[float]) -> None:
    """Point out a code that is far from the other values, or is often the least of its columns."""
    ends = [extreme.reduce(values, axis=0) for extreme in (np.fmin, np.fmax)]
    for code in set(np.intersect1d(ends, _CODES).tolist()) - warned:
        hits = values == code
        real = np.where(np.isin(values, _CODES) & (values / code > 0.05), np.nan, values) / code
        beside = real[:, hits.any(0)]
        real = real if np.isnan(beside).all() else beside
        nearest = np.fmax.reduce(real, axis=None)
        if nearest < 0.5 or (code <= -999 and hits.sum() >= _REPEATS and not nearest > 1):
            warned.add(code)
            flag = f"--missing {code:.9g}" if abs(code) < 1e9 else f"--missing={code:g}"
            warnings.warn(
                f"{path}: {code:.9g} is read as a value; if it is a code for a missing one, say so "
                f"({flag}), and otherwise that there is no code (--missing none)",
                stacklevel=2,
            )
