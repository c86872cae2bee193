"""The table: which solvers run on which work, and what the library must reach."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from benchmarks import workloads
from benchmarks.work import Work

OURS, FASTEST = "ours", "fastest"
RANKS, RANKS_TARGET = "ranks", 1.6
"""The row that sets two ranks against one, and so has no peers, and its least speed-up."""


@dataclass(frozen=True)
class Solver:
    label: str
    function: str
    """As module:name, because each solver is imported only in its own process."""
    library: str
    """Imported before any clock starts."""
    has_tolerance: bool = True


SOLVERS = {
    OURS: Solver("dcr_lightning", "benchmarks.ours:prepare", "dcr_lightning._solver", False),
    "lbfgsb": Solver("L-BFGS-B", "benchmarks.peers:lbfgsb", "scipy"),
    "nnls": Solver("SciPy nnls", "benchmarks.peers:nnls", "scipy", False),
    "piqp-dense": Solver("PIQP dense", "benchmarks.peers:piqp_dense", "piqp"),
    "piqp-sparse": Solver("PIQP sparse", "benchmarks.peers:piqp_sparse", "piqp"),
    "osqp": Solver("OSQP", "benchmarks.peers:osqp", "osqp"),
    "moreau": Solver("Moreau active set", "benchmarks.peers:moreau", "moreau", False),
    "moreau-ipm": Solver("Moreau interior point", "benchmarks.peers:moreau", "moreau"),
    "cvxpy-gram": Solver("CVXPY given H", "benchmarks.peers:cvxpy_gram", "cvxpy"),
    "cvxpy-paper": Solver("CVXPY as in the paper", "benchmarks.peers:cvxpy_paper", "cvxpy"),
    "moreau-layer": Solver("Moreau active set", "benchmarks.layers:moreau", "moreau.torch", False),
    "moreau-ipm-layer": Solver("Moreau interior point", "benchmarks.layers:moreau", "moreau.torch"),
    "qpth": Solver("qpth", "benchmarks.layers:qpth", "qpth"),
    "cvxpylayers": Solver("cvxpylayers", "benchmarks.layers:cvxpylayers", "cvxpylayers.torch"),
}


@dataclass(frozen=True)
class Row:
    title: str
    build: Callable[[], Work]
    peers: tuple[str, ...] = ()
    """The likely fastest first, since its time caps the others'."""
    targets: dict[str, float] = field(default_factory=dict)
    """The least speed-up over a peer, or over the `FASTEST`."""
    kept: bool = False
    """Whether a peer keeps its set-up from earlier solves, so that it is off the clock."""
    subset: int | None = None
    """If given, peers are timed on so many instances, and their time is scaled to all."""
    patience: float = 0.0
    """Seconds that each peer is given even when it cannot be the fastest."""
    floor: bool = False
    """Whether to measure what memory bandwidth allows."""


def _paper(topology: str, n: int) -> Row:
    title = f"Paper instance, {'grid' if topology == 'grid2d' else 'Erdős–Rényi'}, n = {n}"
    build = partial(workloads.paper, topology, n)
    peers = ("lbfgsb", "piqp-dense", "nnls", "osqp", "moreau", "cvxpy-gram", "cvxpy-paper")
    if n < 2000:
        return Row(title, build, peers, {FASTEST: 1 / 3})
    return Row(title, build, peers, {FASTEST: 2, "cvxpy-paper": 300, "cvxpy-gram": 300}, floor=True)


def _layer(n: int, batch: int, target: float, shared: bool = True) -> Row:
    title = f"Forward and backward, n = {n}, batch {batch}{'' if shared else ', an A each'}"
    peers = ("moreau-layer", "moreau-ipm-layer", "qpth", "cvxpylayers")
    build = partial(workloads.layer, n, batch, shared)
    return Row(title, build, peers, {FASTEST: target}, kept=True, patience=20)


def _few(title: str, rows: int, cols: int, target: float) -> Row:
    build = partial(workloads.few_measurements, rows, cols)
    peers = ("piqp-sparse", "osqp", "lbfgsb")
    return Row(f"m = 50, {title}, L† reused", build, peers, {FASTEST: target}, kept=True)


ROWS = {
    "paper-grid-2000": _paper("grid2d", 2000),
    "paper-er-2000": _paper("er", 2000),
    "paper-50": _paper("grid2d", 50),
    "paper-200": _paper("grid2d", 200),
    "many-rhs": Row(
        "1,024 right-hand sides, n = 1000",
        partial(workloads.paper, "grid2d", 1000, 1024),
        ("lbfgsb", "osqp", "moreau", "nnls", "piqp-dense"),
        {FASTEST: 20},
        kept=True,
        subset=16,
    ),
    "layer-500": _layer(500, 16, 25),
    "layer-100": _layer(100, 64, 15),
    "layer-100-each": _layer(100, 64, 3, shared=False),
    "few-grid": _few("grid of 2,025 nodes", 45, 45, 4),
    "few-chain": _few("chain of 2,000 nodes", 1, 2000, 1),
    "deblurring": Row(
        "Gaussian deblurring, n = 1000, α = 1e-6",
        partial(workloads.deblurring, 1000),
        ("piqp-sparse", "piqp-dense", "nnls", "osqp", "moreau", "lbfgsb"),
        {FASTEST: 1 / 2},
    ),
    "sparse-512": Row(
        "512 × 512 grid, 1% observed",
        partial(workloads.inpainting, 512, 512),
        ("piqp-sparse", "osqp", "lbfgsb"),
        {FASTEST: 4},
    ),
    "sparse-100k": Row(
        "Forward and backward, 250 × 400 grid, 1% observed",
        partial(workloads.inpainting, 250, 400, backward=True),
    ),
    "sparse-1m": Row(
        "Forward and backward, 1000 × 1000 grid, 1% observed",
        partial(workloads.inpainting, 1000, 1000, backward=True),
    ),
    "jasper": Row(
        "Unmixing Jasper Ridge",
        partial(workloads.jasper_ridge, sum_to_one=False),
        ("piqp-sparse", "osqp", "lbfgsb"),
        {"piqp-sparse": 10},
    ),
    "jasper-sum": Row(
        "Unmixing Jasper Ridge, sum to one",
        partial(workloads.jasper_ridge, sum_to_one=True),
        ("piqp-sparse", "osqp"),
        {"piqp-sparse": 10},
    ),
    "unmix-512": Row("Unmixing 512 × 512 pixels, 6 endmembers", partial(workloads.scene, 512)),
}
