"""``dcr solve``: files in, a file out."""

import argparse
import sys
from pathlib import Path

from dcr_lightning._cli.options import (
    GRAPH_HELP,
    UNCONVERGED,
    add_reading_options,
    bound,
    check_destinations,
    graph_from_coordinates,
    nonnegative,
    reading_options,
    strength,
)

_BATCH_NUMBERS, _BATCH_ROWS = 2**21, 1024
_PENALTIES = ("laplacian", "squared", "normalized")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "Each row b of the observations gives the x within the bounds that minimises |Ax - b|^2 / "
        "2 + alpha x'Lx / 2 + ridge |x|^2 / 2 + l1 sum(x), over the entries of b that are not "
        "missing. With --design and no graph there is no smoothing. The exit status is 1 for bad "
        f"input, and {UNCONVERGED} if a row did not converge."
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
        type=strength,
        help="the strength of smoothing, or 'auto' to choose it by cross-validation (default: 1, "
        "or 'auto' if --time-alpha is)",
    )
    add(
        "--time-alpha",
        type=strength,
        metavar="ALPHA",
        help="join each row to the next with this strength, or 'auto'. All the rows are then one "
        "problem, and memory grows with their number",
    )
    add(
        "--penalty",
        type=_penalty,
        default="laplacian",
        metavar="NAME",
        help="laplacian for x'Lx (the default), squared for |Lx|^2, normalized, or the file of a "
        "matrix D with a column per node, for |Dx|^2",
    )
    for flag, default in ("--lower", "0; -inf for none"), ("--upper", "inf"):
        about = f"a bound on x, or a file with one for some nodes (default: {default})"
        add(flag, type=bound, metavar="BOUND", help=about)
    add("--ridge", type=nonnegative, default=0.0, help="the penalty on |x|^2 / 2 (default: 0)")
    add("--l1", type=nonnegative, default=0.0, help="the penalty on the sum of x (default: 0)")
    add("--tol", type=nonnegative, help="the relative KKT residual to reach")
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
    matrix = None if args.penalty in _PENALTIES else args.penalty
    if args.graph or args.coordinates or not (args.design or matrix):
        graph_from_coordinates(args)
    elif args.penalty in _PENALTIES[1:]:
        args.usage_error(f"--penalty {args.penalty} needs a graph file")
    if args.plot == "":
        args.plot = str(Path(args.output).with_suffix(".png"))
    bounds = {"lower": args.lower, "upper": args.upper}
    inputs = [args.graph, args.observations, args.design, matrix, *bounds.values()]
    check_destinations(args.output, args.plot, [name for name in inputs if isinstance(name, str)])

    from tqdm import tqdm

    from dcr_lightning._cli import alpha as choices
    from dcr_lightning._cli.summary import Summary
    from dcr_lightning._data.files import ProblemFiles
    from dcr_lightning._data.series import Series
    from dcr_lightning._problem.terms import DEFAULTS
    from dcr_lightning._solver import solve

    tables = ["graph_header", "header", "design_header", "transpose"]
    options = reading_options(args) | {name: getattr(args, name) for name in tables}
    files = ProblemFiles(args.graph, args.observations, args.design, penalty=matrix, **options)
    graph, A = files.graph, files.A
    terms = {"l1": args.l1, "ridge": args.ridge, "penalty": files.D if matrix else args.penalty}
    for name, given in bounds.items():
        if given is not None:
            terms[name] = files.per_node(given, DEFAULTS[name]) if isinstance(given, str) else given
    size = max(graph.num_nodes, graph.num_edges, 0 if A is None else A.shape[0])
    rows = max(1, min(_BATCH_ROWS, _BATCH_NUMBERS // size))
    series, alpha, time_alpha = Series(A, graph, terms), args.alpha, args.time_alpha
    if alpha is None:
        alpha = "auto" if time_alpha == "auto" and (graph.num_edges or matrix) else 1.0
    batches = files.batches(rows) if time_alpha is None else [files.read()]
    if time_alpha is not None and "auto" in (alpha, time_alpha):
        alpha, time_alpha = choices.choose_in_time(series, next(iter(batches)), alpha, time_alpha)
    elif alpha == "auto":
        alpha = choices.choose_alpha(series, files.batches(rows), rows)
    print(*(f"read {line}" for line in files.account), sep="\n", flush=True)

    summary, advice = Summary(graph, alpha, time_alpha, terms), None
    limits = {"tol": args.tol, "max_iter": args.max_iter, "strict": False}
    progress = tqdm(unit=" rows", delay=2, leave=False, disable=None)
    with files.writer(args.output) as writer, progress:
        for batch in batches:
            if time_alpha:
                solution = solve(**series.joined(batch, alpha, time_alpha), **limits)
                solution = series.by_row(solution)
            else:
                solution = solve(**series.apart(batch), alpha=alpha, **limits)
            writer.write(solution.x.numpy(), batch.labels)
            if time_alpha is None and not summary.rows and solution.converged.all():
                advice = choices.advice_on_time(series, batch, alpha)
            summary.add(batch, solution)
            progress.update(len(batch.b))
    print(summary)
    if advice:
        print(f"note: {advice}")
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


def _penalty(text: str) -> str:
    if text.lower() in _PENALTIES:
        return text.lower()
    if text.isalpha() and not Path(text).exists():
        raise argparse.ArgumentTypeError(f"{text!r} is not {', '.join(_PENALTIES)} or a file")
    return text
