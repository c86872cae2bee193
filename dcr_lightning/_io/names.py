"""Comparing names. They are text: 007 is not 7, and NA is not missing."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,30}")

_PUNCTUATION = re.compile(r"[\W_]")
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,14})\.0+|-?[0-9](\.[0-9]+)?e\+(0[0-9]|1[0-4])")


class Label(str):
    """The label of a row that has several `cells` of labels. As text it is the first of them."""

    cells: tuple[str, ...]

    def __new__(cls, cells: Sequence[str]) -> "Label":
        label = super().__new__(cls, cells[0])
        label.cells = tuple(cells)
        return label

    def __bool__(self) -> bool:
        return len(self.cells) > 1 or self != ""

    def __reduce__(self) -> tuple[object, ...]:
        return Label, (self.cells,)


def cells_of(label: str) -> tuple[str, ...]:
    return label.cells if isinstance(label, Label) else (label,)


def whole(name: str) -> str:
    """NumPy, pandas and R write the integers of a float column as 1.000e+00, 1.0 and 1e+05."""
    return str(int(float(name))) if _WHOLE.fullmatch(name) and float(name).is_integer() else name


def folded(name: str) -> str:
    """A name without its letter case, and with one spelling of each accent, space and integer."""
    if name.isascii() and name.isalnum():
        return name.lower()
    return whole(" ".join(unicodedata.normalize("NFKC", name).casefold().split()))


def is_counter(cells: Sequence[str]) -> bool:
    """Whether the cells count up from 0 or from 1, as the numbers of rows or columns do."""
    first = int(bool(cells) and cells[0] == "1")
    return bool(cells) and all(cell == str(i) for i, cell in enumerate(cells, first))


def require_distinct(path: object, names: Sequence[str]) -> None:
    if len(set(names)) < len(names):
        name, times = Counter(names).most_common(1)[0]
        raise ValueError(f"{path}: the name {name!r} appears {times} times; rename or merge them")


def word(name: str) -> str:
    """A header cell as a keyword: "From Node" and "from_node" are both "fromnode"."""
    return _PUNCTUATION.sub("", folded(name))


def positions(names: Sequence[str], among: Sequence[str]) -> list[int | None]:
    """Where each name is: exactly, or else as the only one that differs by letter case."""
    exact = {name: i for i, name in enumerate(among)}
    found = [exact.get(name) for name in names]
    if None not in found:
        return found
    taken = set(found)
    loose: dict[str, int | None] = {}
    for i, name in enumerate(among):
        if i not in taken:
            key = folded(name)
            loose[key] = None if key in loose else i
    return [
        loose.pop(folded(name), None) if at is None else at
        for name, at in zip(names, found, strict=True)
    ]
