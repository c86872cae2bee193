"""Stored cells as Markdown and CSV."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

from dcr_lightning._experiments import published
from dcr_lightning._experiments.row import LAYERS, Row
from dcr_lightning._experiments.store import Cell

TABLE_METHODS = (
    "reference",
    "osqp",
    "scs",
    "phase1-published",
    "adam-published",
    "newton-published",
    "solve",
    "projected_gradient",
    "chebyshev",
    "preconditioned",
)
ABLATION_METHODS = tuple(
    f"{step}-{kind}" for kind in LAYERS for step in ("phase1", "adam", "newton")
)

Line = dict[str, str]


def performance(rows: Sequence[Row]) -> dict[str, str]:
    """The four tables that have a line for each row, by name."""
    return {
        name: markdown({"Graph": row.topology, "n": str(row.n)} | line(row) for row in rows)
        for name, line in {
            "accuracy": _accuracy,
            "time-as-published": _time_as_published,
            "time-in-all": _time_in_all,
            "baselines": _baselines,
        }.items()
    }


def _accuracy(row: Row) -> Line:
    paper, adam = published.REPORTED[row.topology, row.n], row["adam-published"]
    return {
        "Error, paper": _small(paper.error),
        "Error, ours": _small(adam["error"]),
        "Gap, paper": _small(paper.gap),
        "Gap, ours": _small(adam["gap"]),
        "Updates": f"{adam['updates']:,}",
        "Error, last iterate": _small(adam["last_error"]),
        "Error, Newton": _small(row["newton-published"]["error"]),
        "Reference within": _small(row["reference"]["error_bound"]),
    }


def _time_as_published(row: Row) -> Line:
    paper, reached = published.REPORTED[row.topology, row.n], row["adam-published"]["to_accuracy"]
    return {
        "CVXPY, paper": f"{paper.cvxpy_seconds:g}",
        "CVXPY, ours": _seconds(row.cvxpy["seconds"]),
        "Phase 2, paper": f"{paper.seconds:g}",
        "Phase 2, ours": _seconds(reached),
        "Speed-up, paper": f"{paper.speedup:g}",
        "Speed-up, ours": _seconds(reached and row.cvxpy["seconds"] / reached),
    }


def published_total(row: Row) -> float | None:
    """Phase 1, the reference solve, and Phase 2 until it reaches the paper's accuracy."""
    reached = row["adam-published"]["to_accuracy"]
    return reached and row["phase1-published"]["seconds"] + row.cvxpy["seconds"] + reached


def _time_in_all(row: Row) -> Line:
    phase_one, newton = row["phase1-published"]["seconds"], row["newton-published"]["seconds"]
    return {
        "OSQP": _seconds(row["osqp"]["seconds"]),
        "SCS": _seconds(row["scs"]["seconds"]),
        "Phase 1": _seconds(phase_one),
        "Published, in all": _seconds(published_total(row)),
        "Newton": _seconds(newton),
        "Newton and Phase 1": _seconds(newton + phase_one),
        "`solve`": _seconds(row["solve"]["seconds"]),
        "Error of `solve`": _small(row["solve"]["error"]),
    }


def _baselines(row: Row) -> Line:
    def outcome(cell: Cell) -> str:
        unfinished = "" if cell["converged"] else ", not converged"
        return f"{_small(cell['error'])} in {_seconds(cell['seconds'])} s{unfinished}"

    return {
        "Chebyshev, paper": _small(published.REPORTED[row.topology, row.n].chebyshev_error),
        "Chebyshev for L†": outcome(row["chebyshev"]),
        "Chebyshev as preconditioner": outcome(row["preconditioned"]),
        "Projected gradient": outcome(row["projected_gradient"]),
    }


def ablation(rows: Sequence[Row]) -> str:
    """Phase 2 over each choice of L̃†."""

    def line(row: Row, kind: str) -> Line:
        layer, adam, newton = (row[f"{step}-{kind}"] for step in ("phase1", "adam", "newton"))
        within = [updates for updates, _, gap in adam["curve"] if gap <= published.ACCURACY]
        return {
            "Graph": row.topology,
            "n": str(row.n),
            "L̃†": kind,
            "Similarity to L†": f"{layer['cosine']:.3f}",
            "Adam: updates to 1e-3": f"{within[0]:,}" if within else "never",
            "Adam: error": _small(adam["error"]),
            "Adam: error of λ": _small(adam["multiplier_error"]),
            "Newton: error": _small(newton["error"]),
            "Newton: error of λ": _small(newton["multiplier_error"]),
        }

    return markdown(line(row, kind) for row in rows for kind in LAYERS)


def preconditioner(rows: Sequence[Row]) -> str:
    """The iterations of conjugate gradients with each preconditioner."""
    return markdown(
        {"Graph": row.topology, "n": str(row.n), "Problem": variant}
        | {kind.capitalize(): f"{run['iterations']:,}" for kind, run in runs.items()}
        | {"Largest error": _small(max(run["error"] for run in runs.values()))}
        for row in rows
        for variant, runs in row["iterations"].items()
    )


def findings(cells: dict[str, Cell]) -> str:
    return markdown(
        {
            "Finding": "" if index else f"`{name}`",
            "Quantity": quantity,
            "Paper": paper,
            "Ours": f"{value:.4g}" if 0.01 <= value < 1000 else _small(value),
        }
        for name, cell in cells.items()
        for index, (quantity, value, paper) in enumerate(cell["measured"])
    )


def spreadsheet(rows: Sequence[Row]) -> str:
    """Every number of every row's cells as CSV, in full precision, with the paper's."""
    lines = [
        {"topology": row.topology, "n": row.n}
        | {
            f"{method}.{key}": value
            for method in TABLE_METHODS
            for key, value in row[method].items()
            if not isinstance(value, list)
        }
        | {f"paper.{k}": v for k, v in published.REPORTED[row.topology, row.n]._asdict().items()}
        for row in rows
    ]
    text = io.StringIO()
    writer = csv.DictWriter(text, lines[0], lineterminator="\n")
    writer.writeheader()
    writer.writerows(lines)
    return text.getvalue()


def markdown(lines: Iterable[Line]) -> str:
    lines = list(lines)
    cells = [lines[0].keys(), ["---"] * len(lines[0]), *(line.values() for line in lines)]
    return "".join(f"| {' | '.join(row)} |\n" for row in cells)


def inserted(page: str, tables: dict[str, str]) -> str:
    """`page` with each table in place of the one that follows its line ``<!-- name -->``."""
    names = "|".join(map(re.escape, tables))
    return re.sub(
        rf"^<!-- ({names}) -->\n(?:\n(?:\|.*\n)+)?",
        lambda match: f"<!-- {match[1]} -->\n\n{tables[match[1]]}",
        page,
        flags=re.MULTILINE,
    )


def _small(value: float) -> str:
    return re.sub(r"e\+?(-?)0", r"e\1", f"{value:.1e}") if value else "0"


def _seconds(value: float | None) -> str:
    """Two significant digits, with no exponent."""
    if value is None:
        return "never"
    return f"{value:.0f}" if value >= 9.95 else f"{value:#.2g}"
