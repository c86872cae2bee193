"""``dcr unmix``: counts or spectra in, proportions and their maps out."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dcr_lightning._cli.options import (
    UNCONVERGED,
    add_reading_options,
    check_destinations,
    graph_from_coordinates,
    nonnegative,
    reading_options,
    strength,
)

if TYPE_CHECKING:
    from dcr_lightning._data.tissue import Tissue
    from dcr_lightning._graph import Graph

_ROWS_AT_ONCE = 2**16


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "It finds the abundances X >= 0 that minimise |Y - XE'|^2 / 2 + alpha tr(X'LX) / 2 + l1 "
        "sum(X), and writes each row of X over its sum. Coordinates come from the observations "
        "themselves, or from --coordinates FILE, where FILE:x,y picks the columns. The exit status "
        f"is 1 for bad input, and {UNCONVERGED} if it did not converge."
    )
    add = parser.add_argument
    add(
        "--observations",
        required=True,
        metavar="FILE",
        help="Y, spots by genes or the other way round: .h5ad (FILE:LAYER picks a layer), 10x .h5, "
        "Matrix Market with its features.tsv and barcodes.tsv, or a table; or an image cube: .npy, "
        ".npz, .mat, ENVI's .hdr or TIFF",
    )
    known = parser.add_mutually_exclusive_group(required=True).add_argument
    known("--signatures", "--endmembers", metavar="FILE", help="E, a profile for each type")
    known("--reference", metavar="FILE", help="labelled cells; E is the mean of each type")
    add(
        "--labels",
        metavar="NAME",
        help="the reference's column of types, or a file with a cell and its type on each row "
        "(default: the column with a name such as cell_type)",
    )
    add("--graph", metavar="FILE", help="a graph of the spots, in place of their coordinates")
    add(
        "--output",
        required=True,
        metavar="FILE",
        help="where the proportions go: .csv, .tsv, .parquet, .npy or .npz",
    )
    add("--plot", metavar="FILE", help="the maps (default: the output's name, with .png)")
    add("--no-plot", dest="plot", action="store_const", const="", help="draw no maps")
    add(
        "--alpha",
        type=strength,
        default="auto",
        help="the strength of smoothing (default: 'auto', by cross-validation)",
    )
    add(
        "--weights",
        choices=["mean", "none"],
        help="'mean' weighs each gene by 1 / its mean (the default for counts of genes)",
    )
    add("--sum-to-one", action="store_true", help="hold each row of X to a sum of one")
    add("--abundances", action="store_true", help="write X itself, and not proportions")
    add("--l1", type=nonnegative, default=0.0, help="the penalty on the sum of X (default: 0)")
    add("--tol", type=nonnegative, help="the relative KKT residual to reach")
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    tables = ("--header", "the observations"), ("--reference-header", "E or the reference")
    add_reading_options(parser, *tables).add_argument(
        "--transpose",
        action=argparse.BooleanOptionalAction,
        help="whether the first axis of the observations runs over the genes or bands",
    )


def run(args: argparse.Namespace) -> int:
    if args.labels and args.signatures:
        args.usage_error("--labels is for the cells of a --reference, not for --signatures")
    if args.graph or args.coordinates:
        graph_from_coordinates(args)
    if args.plot is None:
        args.plot = str(Path(args.output).with_suffix(".png"))

    from dcr_lightning._io.counts import matrix_in

    inputs = [args.observations, args.signatures or args.reference, args.graph]
    inputs.append(args.labels if Path((args.labels or "").rsplit(":", 1)[0]).is_file() else None)
    check_destinations(args.output, args.plot, [matrix_in(name) for name in inputs if name])

    from dcr_lightning._cli.alpha import choose_for_spots
    from dcr_lightning._cli.summary import describe
    from dcr_lightning._solver import unmix

    tissue, graph = _read(args)
    weights, weighing = tissue.weights(args.weights)
    print(*(f"read {line}" for line in tissue.account), sep="\n", flush=True)
    problem = {"weights": weights, "sum_to_one": args.sum_to_one, "l1": args.l1}
    alpha = args.alpha
    if alpha == "auto":
        alpha = choose_for_spots(tissue.E, tissue.Y, graph, problem)
    spots = tissue.Y.shape[0]
    print(f"solving for {spots:,} spots and {len(tissue.types)} types", flush=True)
    limits = {"tol": args.tol, "max_iter": args.max_iter, "strict": False}
    solution = unmix(
        tissue.E, tissue.Y, graph, alpha, progress=sys.stderr.isatty(), **problem, **limits
    )
    x = solution.x.numpy() if args.abundances else _proportions(solution.x.numpy(), tissue)
    _write(args.output, x, tissue)
    means = zip(tissue.types, x.mean(0), strict=True)
    facts = {
        "graph": describe(graph) if graph else "none",
        "weights": weighing,
        "alpha": f"{alpha:g}",
        "objective": f"{solution.objective:.9g}",
        "KKT residual": f"{solution.kkt_residual:.1e}",
        "means": ", ".join(f"{name} {mean:.3g}" for name, mean in means),
    }
    print(*(f"{name:<14}{fact}" for name, fact in facts.items()), sep="\n")
    print(f"wrote {args.output}", flush=True)
    if args.plot:
        from dcr_lightning._cli.maps import draw_maps

        noun = "Abundances" if args.abundances else "Proportions"
        draw_maps(x, tissue, f"{noun} at α = {alpha:g}", args.plot)
        print(f"wrote {args.plot}")
    if not solution.converged:
        print(
            "error: it did not converge, and the output holds the last feasible iterate; raise "
            "--max-iter or --tol",
            file=sys.stderr,
        )
        return UNCONVERGED
    return 0


def _read(args: argparse.Namespace) -> "tuple[Tissue, Graph | None]":
    from dcr_lightning._data.spot_graph import spot_graph
    from dcr_lightning._data.tissue import Tissue
    from dcr_lightning._graph.file import GraphFile
    from dcr_lightning._io.source import Dialect, as_items

    options = reading_options(args)
    codes = as_items(options.pop("missing"))
    options["coordinates"] = args.coordinates or not args.graph
    file = GraphFile(args.graph or args.observations, header=args.graph_header, **options)
    tissue = Tissue(
        args.observations,
        args.signatures or args.reference,
        of_cells=not args.signatures,
        labels=args.labels,
        dialect=Dialect(args.header, args.encoding, args.decimal, codes, args.transpose),
        reference_header=args.reference_header,
    )
    graph = spot_graph(tissue, file, given=bool(args.graph))
    if graph is None and args.alpha != 0:
        raise ValueError(
            f"{args.observations} does not say where its spots are; give their places "
            "(--coordinates FILE) or their graph (--graph FILE), or do without (--alpha 0)"
        )
    return tissue, graph


def _proportions(x: Any, tissue: "Tissue") -> Any:
    from dcr_lightning._io.source import listed

    totals = x.sum(1, keepdims=True)
    if len(empty := (totals == 0).nonzero()[0]):
        names = listed(empty, tissue.spots) if tissue.spots else f"rows {listed(empty + 1)}"
        warnings.warn(
            f"{len(empty):,} spots hold nothing of any type, so their proportions are 0: {names}",
            stacklevel=1,
        )
    return x / (totals + (totals == 0))


def _write(path: str, x: Any, tissue: "Tissue") -> None:
    import numpy as np

    from dcr_lightning._io.atomic import atomic_path
    from dcr_lightning._io.names import Label
    from dcr_lightning._io.writer import TableWriter, check_suffix

    image, spots = tissue.image, tissue.spots
    if image and check_suffix(path) == ".npy":
        with atomic_path(path) as temporary, temporary.open("wb") as stream:
            np.save(stream, x.reshape(*image, -1))
        return
    header = (
        Label(["row", "column"]) if image else (tissue.spot_header or "spot") if spots else None
    )
    with TableWriter(path, tissue.types, header) as writer:
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = range(start, min(start + _ROWS_AT_ONCE, len(x)))
            labels: Any = spots and spots[start : rows.stop]
            if image:
                labels = [Label(list(map(str, divmod(at, image[1])))) for at in rows]
            writer.write(x[start : rows.stop], labels)
