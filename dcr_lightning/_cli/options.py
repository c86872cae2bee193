"""The flags that commands share, most of which say how to read a file."""

import argparse
import math
from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

UNCONVERGED = 3

GRAPH_HELP = (
    "an edge list, an adjacency matrix, a Laplacian or points: text, .xlsx, .parquet, .mtx, .npy, "
    ".npz, .mat, GraphML, GEXF, GML, Pajek, GAL or GWT; FILE:NAME picks a variable, a sheet or a "
    "column of weights"
)
_FIGURES = (".png", ".pdf", ".svg")
_SHARED = "symmetrize kind ends distance coordinates neighbours radius missing encoding decimal"


def nonnegative(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a nonnegative number, such as 0.1")
    return value


def strength(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else nonnegative(text)


def bound(text: str) -> float | str:
    """A number, or else the name of a file."""
    try:
        value = float(text.replace("−", "-"))
    except ValueError:
        return text
    if math.isnan(value):
        raise argparse.ArgumentTypeError("a bound is a number, inf, -inf or a file, but not nan")
    return value


def check_destinations(
    output: str, plot: str | None, inputs: Iterable[str | PathLike[str]]
) -> None:
    """Refuse before the work is done, and never write over an input."""
    from dcr_lightning._io.source import Source
    from dcr_lightning._io.writer import check_suffix

    check_suffix(output)
    if plot:
        check_suffix(plot, _FIGURES)
    for name in inputs:
        path = Source(name, profiles=True).path
        if Path(output).exists() and path.samefile(output):
            raise ValueError(f"{output} is one of the inputs; give --output another name")


def reading_options(args: argparse.Namespace) -> dict[str, Any]:
    """The flags that `Graph.read` takes under the same names."""
    options = {name: getattr(args, name) for name in _SHARED.split()}
    return options | {name: ",".join(options[name] or ()) or None for name in ("ends", "missing")}


def graph_from_coordinates(args: argparse.Namespace) -> None:
    """With no graph file, the value of --coordinates is that file."""
    if args.graph is None:
        if not isinstance(args.coordinates, str):
            args.usage_error("give a graph file, or a table of points with --coordinates FILE")
        args.graph, args.coordinates = args.coordinates, True


def add_reading_options(parser: argparse.ArgumentParser, *headers: tuple[str, str]) -> Any:
    """`headers` holds the flag and the description of each table besides the graph."""
    parser.set_defaults(usage_error=parser.error)
    add = parser.add_argument_group("what the files hold").add_argument
    add(
        "--ends",
        nargs="+",
        metavar="COLUMN",
        help="the two columns of an edge list that hold nodes, by name or counted from 1: from,to",
    )
    add(
        "--distance",
        nargs="?",
        const="inverse",
        default=False,
        choices=["inverse", "gaussian"],
        help="the graph's numbers are lengths d, and the weights are 1/d (the default) or Gaussian",
    )
    add(
        "--coordinates",
        nargs="?",
        const=True,
        default=False,
        metavar="COLUMNS",
        help="the graph file is a table of points, with coordinates in these columns: x,y or "
        "lon,lat (default: by their names). With no graph file, give the table itself here",
    )
    add(
        "--neighbours",
        "--neighbors",
        type=int,
        metavar="K",
        help="join each point to its K nearest (default: 6, if there is no --radius)",
    )
    add("--radius", type=float, help="join the points within it; in km, for lon and lat")
    add(
        "--missing",
        nargs="+",
        action="extend",
        metavar="CODE",
        help="codes that stand for a missing value, such as -999",
    )
    group = parser.add_argument_group(
        "reading files", "Needed only where the content does not decide; a message then asks."
    )
    group.add_argument(
        "--symmetrize", choices=["max", "mean", "sum"], help="how to merge the weights of a pair"
    )
    group.add_argument(
        "--kind", choices=["edges", "adjacency", "laplacian"], help="what the graph file holds"
    )
    for flag, table in (("--graph-header", "the graph file"), *headers):
        group.add_argument(
            flag, action=argparse.BooleanOptionalAction, help=f"whether {table} has a header"
        )
    group.add_argument("--encoding", help="of text with no byte-order mark, such as cp1251")
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="'.' or ','")
    return group
