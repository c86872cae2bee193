"""The training step of examples/depth.py, through our layer and through other sparse solves.

    python -m benchmarks.learned_graph

The network is first trained for a while, as the weights that it learns decide how hard the systems
are. Each layer must then reach the accuracy of `benchmarks.scoring` on one batch, in x and in the
gradients, and one with a tolerance gets the loosest of its list that does. The layers take turns
on the clock.
"""

import copy
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from importlib import import_module
from itertools import product
from types import ModuleType

import numpy as np
import torch

import dcr_lightning as dcr
from benchmarks import certificate, scoring, sparse_layers
from benchmarks.field import lattice, on
from benchmarks.layers import differentiated
from benchmarks.sparse_layers import Layer
from benchmarks.trial import REST, ROOT
from benchmarks.work import Answer, Work
from benchmarks.worker import TURN_SECONDS
from dcr_lightning._experiments.tables import markdown

TRAINING_STEPS, TURNS = 100, 5
LONG = 1.0
"""What takes more seconds than this has only one turn."""
OURS = "`LaplacianNNLS`"
Key = tuple[str, str]


def ours(work: Work, tol: None) -> Layer:
    graph = dcr.Graph.from_edges(work.edges, None, work.n)
    return partial(dcr.LaplacianNNLS(graph, work.alpha), work.A)


LAYERS = {
    OURS: (ours, [None]),
    "SuperLU by hand, on the saddle-point system": (sparse_layers.superlu, [None]),
    "SuperLU by hand, on H": (partial(sparse_layers.superlu, saddle=False), [None]),
    "torchsparsegradutils, given that SuperLU": (sparse_layers.gradutils_superlu, [None]),
    "torchsparsegradutils, with its own CG": (sparse_layers.gradutils_cg, np.logspace(-7, -13, 4)),
    "torch-sla": (sparse_layers.torch_sla, [None]),
}
"""How each is made, and the tolerances to try."""


def accurate_layer(name: str, work: Work, truth: Answer) -> tuple[Layer, dict[str, float]]:
    make, tolerances = LAYERS[name]
    for tol in tolerances:
        layer = make(work, tol)
        scores = scoring.score(work, differentiated(work, layer)(), truth)
        if scores["accurate"]:
            return layer, scores
    raise ArithmeticError(f"{name} does not reach the accuracy: {scores}")


def training_step(model: torch.nn.Module, layer: Layer, batch: tuple) -> Callable[[], None]:
    """With a learning rate of 0, so that every step meets the systems that were scored."""
    model = copy.deepcopy(model)
    model.layer, optimizer = layer, torch.optim.Adam(model.parameters(), lr=0)

    def step() -> None:
        optimizer.zero_grad()
        model.training_step(batch).backward()
        optimizer.step()

    return step


def turn(run: Callable[[], object]) -> float:
    time.sleep(REST)
    clock = [time.perf_counter()]
    while clock[-1] < clock[0] + TURN_SECONDS:
        run()
        clock.append(time.perf_counter())
    return float(np.median(np.diff(clock)))


def take_turns(runs: dict[Key, Callable[[], object]]) -> dict[Key, float]:
    times = {key: [turn(run)] for key, run in runs.items()}
    for _, key in product(range(1, TURNS), runs):
        if times[key][0] < LONG:
            times[key].append(turn(runs[key]))
    return {key: statistics.median(own) for key, own in times.items()}


def example() -> ModuleType:
    sys.path.append(str(ROOT / "examples"))
    return import_module("depth")


def main() -> None:
    warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
    depth = example()
    side, (part, _) = depth.PATCH, depth.scene(*depth.motorcycle())
    torch.manual_seed(0)
    with redirect_stdout(sys.stderr):
        model = depth.trained(depth.layer_for(side, side), part, side, TRAINING_STEPS)
    model.layer = model.trainer = None
    for batch in depth.batches(part, side):
        photograph, coarse, _ = batch
        work = on(
            lattice(side, side),
            depth.block_means(side, side),
            coarse.flatten(1).double().numpy(),
            edge_weight=model.edge_weight(photograph, coarse).detach().double().numpy(),
            incoming=np.random.default_rng(0).standard_normal((len(coarse), side * side)),
        )
        truth = certificate.certified(work, differentiated(work, ours(work, None))().x)
        if truth.x.all():  # The others have no bounds, so none may be active.
            break

    runs, scores = {}, {}
    for name in LAYERS:
        layer, scores[name] = accurate_layer(name, work, truth)
        runs[name, "Layer"] = differentiated(work, layer)
        runs[name, "Whole step"] = training_step(model, layer, batch)
    seconds = take_turns(runs)

    def line(name: str) -> dict[str, str]:
        cells = {"Solver": name}
        for what in ("Layer", "Whole step"):
            own = seconds[name, what]
            ratio = "" if name == OURS else f" ({own / seconds[OURS, what]:.2f}×)"
            cells[what] = f"{1000 * own:,.1f} ms{ratio}"
        errors = {"Error of x": "error", "Of the gradients": "gradient_error"}
        return cells | {label: f"{scores[name][key]:.0e}" for label, key in errors.items()}

    print(f"{len(coarse)} patches of {side} × {side}, on {torch.get_num_threads()} threads.\n")
    print(markdown(map(line, sorted(LAYERS, key=lambda name: seconds[name, "Layer"]))))


if __name__ == "__main__":
    main()
