"""``dcr solve``: files in, a file out."""

import argparse
import math
import sys
from pathlib import Path

from dcr_lightning._cli.options import (
    GRAPH_HELP,
    add_reading_options,
    graph_from_coordinates,
    reading_options,
)

UNCONVERGED = 3

_BATCH_NUMBERS, _BATCH_ROWS = 2**21, 1024
_FIGURES = (".png", ".pdf", ".svg")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each row b of the observations gives the x >= 0 that minimises |Ax - b|^2 / 2 + alpha "
        "x'Lx / 2 + l1 sum(x), over the entries of b that are not missing. The exit status is 1 "
        f"for bad input, and {UNCONVERGED} if a row did not converge."
    )
    add = parser.add_argument
    add("--graph", metavar="FILE", help=GRAPH_HELP)
    add(
        "--observations",
        required=True,
        metavar="FILE",
        help="a row per instance and a column per node, or per row of A; or transposed; or long: "
        "time,node,value. Blank, NA and NaN cells are missing",
    )
    add("--design", metavar="FILE", help="the matrix A, a column per node (default: the identity)")
    add(
        "--output",
        required=True,
        metavar="FILE",
        help="where x goes: .csv, .tsv, .parquet, .npy or .npz",
    )
    add(
        "--alpha",
        type=_alpha,
        default=1.0,
        help="the strength of smoothing, or 'auto' to choose it by cross-validation (default: 1)",
    )
    add("--l1", type=_nonnegative, default=0.0, help="the penalty on the sum of x (default: 0)")
    add("--tol", type=_nonnegative, help="the relative KKT residual to reach")
    add("--max-iter", type=int, metavar="N", help="the most iterations for a row")
    add(
        "--plot",
        nargs="?",
        const="",
        metavar="FILE",
        help="draw the result: .png, .pdf or .svg (default: the output's name, with .png)",
    )
    group = add_reading_options(
        parser, ("--header", "the table of observations"), ("--design-header", "the matrix A")
    )
    group.add_argument(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="whether the observations have a row per node and a column per instance",
    )


def run(args: argparse.Namespace) -> int:
    graph_from_coordinates(args)
    if args.plot == "":
        args.plot = str(Path(args.output).with_suffix(".png"))
    _check_destinations(args)

    from tqdm import tqdm

    from dcr_lightning._cli.alpha import choose_alpha
    from dcr_lightning._cli.summary import Summary
    from dcr_lightning._data.files import ProblemFiles
    from dcr_lightning._solver import solve

    tables = ["graph_header", "header", "design_header", "transpose"]
    options = reading_options(args) | {name: getattr(args, name) for name in tables}
    files = ProblemFiles(args.graph, args.observations, args.design, **options)
    graph, A = files.graph, files.A
    size = max(graph.num_nodes, graph.num_edges, 0 if A is None else A.shape[0])
    rows = max(1, min(_BATCH_ROWS, _BATCH_NUMBERS // size))
    alpha = args.alpha
    if alpha == "auto":
        alpha, verdict = choose_alpha(A, files.batches(rows), graph, args.l1, rows)
        print(verdict)
    print(*(f"read {line}" for line in files.account), sep="\n", flush=True)

    summary = Summary(graph, alpha)
    progress = tqdm(unit=" rows", delay=2, leave=False, disable=None)
    with files.writer(args.output) as writer, progress:
        for batch in files.batches(rows):
            solution = solve(
                A,
                batch.b,
                graph,
                alpha=alpha,
                weights=None if batch.weights.all() else batch.weights,
                l1=args.l1,
                tol=args.tol,
                max_iter=args.max_iter,
                strict=False,
            )
            writer.write(solution.x.numpy(), batch.labels)
            summary.add(batch, solution)
            progress.update(len(batch.b))
    print(summary)
    print(f"wrote {args.output}")
    if args.plot:
        from dcr_lightning._cli.plot import draw

        draw(summary, args.plot)
        print(f"wrote {args.plot}")
    if summary.unconverged:
        print(
            f"error: {len(summary.unconverged)} of {summary.rows} rows did not converge, and hold "
            f"the last feasible iterate; raise --max-iter or --tol: "
            f"{', '.join(summary.unconverged)}",
            file=sys.stderr,
        )
        return UNCONVERGED
    return 0


def _check_destinations(args: argparse.Namespace) -> None:
    """Refuse before the work is done, and never write over an input."""
    from dcr_lightning._io.source import Source
    from dcr_lightning._io.writer import check_suffix

    check_suffix(args.output)
    if args.plot:
        check_suffix(args.plot, _FIGURES)
    for name in filter(None, [args.graph, args.observations, args.design]):
        path = Source(name).path
        if Path(args.output).exists() and path.samefile(args.output):
            raise ValueError(f"{args.output} is one of the inputs; give --output another name")


def _nonnegative(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not 0 <= value < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a nonnegative number, such as 0.1")
    return value


def _alpha(text: str) -> float | str:
    return "auto" if text.lower() == "auto" else _nonnegative(text)
