"""The rows of an Excel worksheet, as the text that a CSV file would hold."""

import datetime
import warnings
import zipfile
from collections.abc import Generator
from contextlib import closing
from typing import Any

from dcr_lightning._io.source import Source

MAX_UNPACKED = 2**32


def sheet_rows(source: Source) -> Generator[tuple[int, list[str]], None, None]:
    """Each row that is not blank, with its number, up to its last filled cell."""
    with source.parsing("an Excel workbook"):
        with zipfile.ZipFile(source.path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED:
                raise source.error(f"the limit for a workbook is {MAX_UNPACKED:,} bytes, unpacked")
        with closing(_load(source, True)) as results, closing(_load(source, False)) as formulas:
            filled = [sheet for sheet in results.worksheets if _is_filled(sheet)]
            visible = [sheet.title for sheet in filled if sheet.sheet_state == "visible"]
            titles = [sheet.title for sheet in filled]
            title = source.sheet = source.choose(titles, "sheet", visible)
            pairs = zip(results[title].rows, formulas[title].values, strict=True)
            for line, (row, written) in enumerate(pairs, 1):
                for column, (cell, formula) in enumerate(zip(row, written, strict=True), 1):
                    if cell.value is None and formula is not None and cell.data_type == "n":
                        raise source.error(
                            "this formula has no stored result; open the workbook and save it",
                            line,
                            column,
                        )
                cells = [_text(cell.value) for cell in row]
                while cells and not cells[-1]:
                    cells.pop()
                if cells:
                    yield line, cells


def _load(source: Source, results: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # About styles, which are not read.
        book = openpyxl.load_workbook(source.path, read_only=True, data_only=results)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers declare a size that leaves rows out.
    return book


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if isinstance(value, datetime.time) and not (value.second or value.microsecond):
        return value.isoformat("minutes")
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        value = int(value)
    return "" if value is None else str(value).strip()


def _is_filled(sheet: Any) -> bool:
    return any(value is not None for row in sheet.values for value in row)
