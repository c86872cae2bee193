"""The flags that say how to read a file."""

import argparse

GRAPH_HELP = (
    "an edge list, an adjacency matrix or a Laplacian: text, .xlsx, .mtx, .npy, .npz, .mat or "
    ".graphml; FILE:NAME picks a variable, a sheet or a column of weights"
)


def add_reading_options(parser: argparse.ArgumentParser, *headers: tuple[str, str]) -> None:
    """`headers` holds the flag and the description of each table besides the graph."""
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
