"""The stored results as two pages, one with targets and one for users, and in the manual."""

from pathlib import Path

from benchmarks import figure, runner
from benchmarks.rows import ROWS
from benchmarks.solvers import OURS
from benchmarks.tables import JUDGEMENTS, Line, row_results, tables
from benchmarks.trial import ROOT
from dcr_lightning._experiments.tables import inserted, markdown
from dcr_lightning._io.atomic import atomic_path

MANUAL = ROOT / "docs/benchmarks.md"
_HEADINGS = {
    "real": "Problems shaped like real ones",
    "cases": "Awkward small problems",
    "synthetic": "The paper's instances, and other synthetic ones",
    "start": "Cold and warm start",
    "size": "Size",
    "growth": "Growth",
    "lead": "The lead at other sizes",
    "ranks": "Two ranks",
    "method": "Method",
    "solvers": "Every solver",
}


def write(folder: Path, notes: list[str]) -> None:
    """targets.md, users.md and speed.png."""
    found = tables(folder)
    for file, hidden in (("targets.md", ()), ("users.md", JUDGEMENTS)):
        sections = [
            f"## {_HEADINGS[name]}\n\n<!-- {name} -->\n\n{table}"
            for name, table in _rendered(found, hidden).items()
        ]
        page = "\n".join(["# Benchmarks\n", *(f"{note}\n" for note in notes), *sections])
        _save(folder / file, page)
    figure.draw(row_results(folder), folder / "speed.png")


def publish(folder: Path, page: Path = MANUAL) -> list[str]:
    """Put the users' tables after their markers in `page`, and the figure beside it.

    Returns what its reader should know: tables and rows that are missing or out of date.
    """
    results, text = row_results(folder), page.read_text("utf-8")
    if not results:
        raise ValueError(f"{folder} holds no results; run the benchmarks first")
    rendered = _rendered(tables(folder), JUDGEMENTS)
    if unmarked := [f"<!-- {name} -->" for name in rendered if f"<!-- {name} -->\n" not in text]:
        raise ValueError(f"{page} needs a line where each table goes: {', '.join(unmarked)}")
    _save(page, inserted(text, rendered))
    with atomic_path(page.parent / "images/benchmarks.png") as temporary:
        figure.draw(results, temporary)
    ours = {name: found[OURS] for name, found in results.items() if OURS in found}
    remarks = {
        "Tables with no results, left as they were": [k for k in _HEADINGS if k not in rendered],
        "Rows with no results, left out": [name for name in ROWS if name not in ours],
        "Rows measured on another source": [k for k, run in ours.items() if runner.outdated(run)],
    }
    return [f"{remark}: {', '.join(names)}." for remark, names in remarks.items() if names]


def _rendered(found: dict[str, list[Line]], hidden: tuple[str, ...]) -> dict[str, str]:
    def table(lines: list[Line]) -> str:
        columns = dict.fromkeys(k for line in sorted(lines, key=len, reverse=True) for k in line)
        return markdown({k: line.get(k, "") for k in columns if k not in hidden} for line in lines)

    return {name: table(lines) for name, lines in found.items() if lines}


def _save(path: Path, text: str) -> None:
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
