"""``dcr inspect``: what a graph file holds."""

import argparse

from dcr_lightning._cli.options import (
    GRAPH_HELP,
    add_reading_options,
    graph_from_coordinates,
    reading_options,
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("graph", nargs="?", metavar="GRAPH", help=GRAPH_HELP)
    add_reading_options(parser)


def run(args: argparse.Namespace) -> int:
    graph_from_coordinates(args)

    from dcr_lightning._graph.file import GraphFile
    from dcr_lightning._io.source import listed

    graph, listing = GraphFile(args.graph, header=args.graph_header, **reading_options(args)).read()
    sizes, labels = graph._topology.component_sizes.array, graph._topology.labels.array
    isolated = (sizes[labels] == 1).nonzero()[0]
    facts = {
        "read as": listing.describe(),
        "nodes": str(graph.num_nodes),
        "edges": str(graph.num_edges),
        "components": str(graph.num_components),
    }
    if graph.num_components > 1:
        facts["largest"] = f"{sizes.max()} nodes"
    if len(isolated):
        facts["isolated"] = f"{len(isolated)}: {listed(isolated, graph._names)}"
    if graph.num_edges:
        low, high = graph.edge_weight.min().item(), graph.edge_weight.max().item()
        facts["weights"] = f"all {low:g}" if low == high else f"{low:g} to {high:g}"
    loops, zeros, repeats = listing.surplus(graph.num_edges)
    dropped = {"self-loops": loops, "edges of weight 0": zeros}
    facts["dropped"] = ", ".join(f"{what} ({n})" for what, n in dropped.items() if n) or "nothing"
    facts["merged"] = f"repeated or reversed listings ({repeats})" if repeats else "nothing"
    if args.symmetrize and listing.weight is not None:
        facts["symmetrized"] = f"by the {args.symmetrize} of each pair's weights"
    for name, fact in [*facts.items(), *(("note", note) for note in listing.notes)]:
        print(f"{name:<12}{fact}")
    return 0
