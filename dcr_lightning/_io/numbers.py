"""From cells to numbers, whichever the decimal mark."""

import math
import re
from collections.abc import Sequence

import numpy as np

from dcr_lightning._io.rows import Rows

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"})

_AS_NAN = {spelling: "nan" for word in MISSING for spelling in (word, word.upper())}
_NUMBER = re.compile(r"[+\-−]?(?:\d[\d.,'’ \xa0\u202f]*|[.,]\d+)(?:[eE][+\-−]?\d+)?")
_EITHER = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 and 1,234
_GROUPED = {
    mark: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}'’ \xa0\u202f])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?"
    )
    for mark, other in (".,", ",.")
}


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, in any convention."""
    return _NUMBER.fullmatch(cell) is not None


def is_value(cell: str) -> bool:
    """Whether a cell looks like a number or a missing one."""
    return is_number(cell) or cell.lower() in MISSING


class Numbers:
    """The parser for one file. It learns the decimal mark from the cells that show it.

    `sample` holds cells from the start of the file, so that the size of a batch changes nothing.
    """

    def __init__(self, rows: Rows, sample: Sequence[str], *, missing: str | None = None) -> None:
        """With `missing`, a missing value is an error, and that is its remedy."""
        self._source, self._delimiter, self._missing = rows.source, rows.delimiter, missing
        self._mark = None if rows.is_sheet else rows.source.dialect.decimal
        self._grouped = self._mark is not None
        self._learn(sample)

    def parse(self, cells: list[str], lines: Sequence[int], columns: Sequence[int]) -> np.ndarray:
        """The (lines, columns) array of the cells, which are given row by row."""
        values = self._plain(cells)
        if values is None:
            self._learn(cells)
            values = np.empty(len(cells))
            for i, cell in enumerate(cells):
                try:
                    values[i] = self._number(cell)
                except ValueError as error:
                    row, column = divmod(i, len(columns))
                    raise self._source.error(str(error), lines[row], columns[column] + 1) from None
        return values.reshape(len(lines), len(columns))

    def _plain(self, cells: list[str]) -> np.ndarray | None:
        """All the cells at once, if none needs a second look."""
        text = "".join(cells)
        if "_" in text:
            return None
        if self._mark == "," and "." not in text:
            cells = [cell.replace(",", ".") for cell in cells]
        elif self._mark != "." and "." in text:
            return None
        try:
            values = np.array(list(map(_AS_NAN.get, cells, cells)), dtype=np.float64)
        except ValueError:
            return None
        bad = ~np.isfinite(values) if self._missing else np.isinf(values)
        return None if bad.any() else values

    def _learn(self, cells: Sequence[str]) -> None:
        for cell in cells:
            if self._mark and cell.count(".") + cell.count(",") < 2:
                continue
            marks = re.findall("[.,]", cell)
            if marks and is_number(cell) and not _EITHER.fullmatch(cell):
                repeated = marks.count(marks[-1]) > 1
                self._mark = self._mark or (".,".replace(marks[-1], "") if repeated else marks[-1])
                self._grouped |= len(marks) > 1

    def _number(self, cell: str) -> float:
        if cell.lower() in MISSING:
            if self._missing:
                raise ValueError(f"a value is missing; {self._missing}")
            return math.nan
        usual = "," if self._delimiter == ";" else "."
        mark = self._mark or usual
        other = ".,".replace(mark, "")
        if _EITHER.fullmatch(cell) and other in cell and not self._grouped:
            raise ValueError(
                f"{cell!r} may have a decimal mark or a thousands separator; name the decimal "
                "mark (--decimal)"
            )
        text = cell.replace("−", "-")
        if grouped := _GROUPED[mark].fullmatch(text):
            text = text.replace(grouped[1], "")
        if other in text and is_number(cell):
            raise ValueError(f"{cell!r} is not a number with {mark!r} as its decimal mark")
        try:
            value = float(text.replace(mark, ".").replace("_", "?"))
        except ValueError:
            remedy = "" if self._missing else "; leave the cell blank if the value is missing"
            raise ValueError(f"{cell[:40]!r} is not a number{remedy}") from None
        if not math.isfinite(value):
            raise ValueError(f"{cell[:40]!r} is not a finite number")
        if mark in cell:
            self._mark = mark  # From here on the other mark is an error, not a second opinion.
        return value
