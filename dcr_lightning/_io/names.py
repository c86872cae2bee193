"""Comparing names. They are text: 007 is not 7, and NA is not missing."""

import re
import unicodedata
from collections.abc import Sequence

INTEGER = re.compile(r"0|-?[1-9][0-9]{0,30}")


def folded(name: str) -> str:
    """A name without its letter case, and with one spelling of each accent and space."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def word(name: str) -> str:
    """A header cell as a keyword: "From Node" and "from_node" are both "fromnode"."""
    return re.sub(r"[\W_]", "", folded(name))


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
