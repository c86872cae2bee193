"""From cells to numbers, whichever the decimal mark."""

import math
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dcr_lightning._io.names import whole
from dcr_lightning._io.rows import Rows

if TYPE_CHECKING:
    from dcr_lightning._io.cells import Cells

MISSING = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "null", "none"})

_SPELLINGS = {"NaN", *(case(word) for word in MISSING for case in (str, str.upper, str.title))}
_FRACTION = re.compile(r"[+\-−]?\d*[.,]\d*[1-9]\d*|[+\-−]?[\d.,]+[eE][+\-−]?\d+")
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


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number that is not whole."""
    return _FRACTION.fullmatch(cell) is not None and whole(cell) == cell


def starts_with_digit(cell: str) -> bool:
    """Whether a cell is a number, or was meant to be one."""
    return cell.lstrip("+-−.,$€£")[:1].isdecimal()


class Numbers:
    """The parser for one file. It learns the decimal mark from the cells that show it.

    `sample` holds cells from the start of the file, so that the size of a batch changes nothing.
    """

    def __init__(self, rows: Rows, sample: Sequence[str], *, missing: str | None = None) -> None:
        """With `missing`, a blank is an error, and that is its remedy. A stated code is not."""
        self._source, self._delimiter, self._missing = rows.source, rows.delimiter, missing
        dialect = rows.source.dialect
        self._mark = "." if rows.parquet else None if rows.is_sheet else dialect.decimal
        self._grouped = self._mark is not None
        self._codes, self._coded_numbers = set(dialect.missing), dialect.missing_numbers
        self._learn(sample)

    def parse(self, cells: "Cells", columns: Sequence[int]) -> np.ndarray:
        """The array (lines, columns) of some columns of a block."""
        values = cells.floats(columns, self._mark, _SPELLINGS | self._codes)
        if values is None or (~np.isfinite(values) if self._missing else np.isinf(values)).any():
            values = self._one_by_one(cells.by_row(columns).to_pylist(), cells.lines, columns)
        if self._coded_numbers:
            values[np.isin(values, self._coded_numbers)] = np.nan
        return values.reshape(len(cells.lines), len(columns))

    def _one_by_one(
        self, cells: list[str], lines: np.ndarray, columns: Sequence[int]
    ) -> np.ndarray:
        self._learn(cells)
        values = np.empty(len(cells))
        for i, cell in enumerate(cells):
            try:
                values[i] = math.nan if cell in self._codes else self._number(cell)
            except ValueError as error:
                row, column = divmod(i, len(columns))
                raise self._source.error(str(error), lines[row], columns[column] + 1) from None
        return values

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
            remedy = "" if self._missing else "; if it means no value, say so (--missing)"
            raise ValueError(f"{cell[:40]!r} is not a number{remedy}") from None
        if not math.isfinite(value):
            raise ValueError(f"{cell[:40]!r} is not a finite number")
        if mark in cell:
            self._mark = mark  # From here on the other mark is an error, not a second opinion.
        return value
