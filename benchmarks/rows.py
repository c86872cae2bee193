"""The table: which solvers run on which work, and what the library must reach."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from numpy.random import default_rng

from benchmarks import cases, terms, workloads
from benchmarks import field as problems
from benchmarks.work import Work

FASTEST = "fastest"


@dataclass(frozen=True)
class Row:
    title: str
    build: Callable[..., Work]
    peers: tuple[str, ...] = ()
    """Those that may be the fastest, or that a target names. The first caps the others' time."""
    targets: dict[str, float] = field(default_factory=dict)
    """The least speed-up over a peer, or over the `FASTEST`."""
    distant: tuple[str, ...] = ()
    """Peers known to be far from the fastest, which run only on request."""
    kept: bool = False
    """Whether a peer keeps its set-up from earlier solves, so that it is off the clock."""
    subset: int | None = None
    """If given, peers are timed on so many instances, and their time is scaled to all."""
    patience: float = 0.0
    """Seconds that each peer is given even when it cannot be the fastest."""
    sized: bool = False
    """Whether `build` takes a generator and a size."""

    @property
    def every_peer(self) -> tuple[str, ...]:
        return self.peers + self.distant

    def work(self, size: float = 1.0, seed: int = 0) -> Work:
        return self.build(default_rng(seed), size) if self.sized else self.build()


def _field(build: Callable[..., Work], title: str, target: float, *peers: str) -> tuple[str, Row]:
    """The target is against the first peer, the baseline."""
    row = Row(title, build, peers, {peers[0]: target}, kept="qdldl" in peers, sized=True)
    return build.__name__, row


FIELD = dict(
    [
        _field(problems.relaxometry, "Relaxometry", 20, "nnls"),
        _field(problems.spectra, "Overlapping spectra", 20, "nnls"),
        _field(problems.source_inversion, "Source inversion", 4, "nnls", "piqp-dense"),
        _field(problems.sensor_gaps, "Sensors with gaps", 8, "piqp-sparse", "fista"),
        _field(problems.tomography, "Tomography", 4, "lbfgsb-told"),
        _field(problems.deblurring, "Image deblurring", 2, "fista", "without-gram"),
        _field(problems.thresholding, "Thresholding an image", 1.5, "fista"),
        _field(problems.volume, "Filling a volume", 5, "fista"),
        _field(
            problems.depth_completion, "Depth completion, a training step", 4, "superlu", "qdldl"
        ),
        _field(
            problems.super_resolution, "Super-resolution, a training step", 3, "superlu", "qdldl"
        ),
        _field(problems.label_propagation, "Label propagation", 3, "jacobi-cg"),
        _field(problems.cell_types, "Cell types", 6, "fista"),
        _field(problems.library_unmixing, "Unmixing over a library", 10, "admm"),
        _field(problems.smooth_unmixing, "Unmixing a noisy scene", 2, "fista"),
    ]
)
"""Shaped like real problems. Each has a size and a seed."""

TERMS = {
    build.__name__: Row(title, build, peers, {FASTEST: target}, distant, sized=True)
    for build, title, target, peers, distant in [
        (terms.plain_nnls, "10,000 plain NNLS problems, 96 × 60", 3, ("nnls",), ()),
        (
            terms.few_chords,
            "Few-chord tomography: squared penalty, pins, 20 frames",
            3,
            ("piqp-box", "nnls-box", "lsq-linear"),
            (),
        ),
        (
            terms.segmentation,
            "Seeded segmentation, 512 × 512",
            1.5,
            ("walker-bf", "walker-mg"),
            ("walker-j",),
        ),
        (terms.boxed_inpainting, "Inpainting within [0, 1]", 5, ("piqp-box", "lbfgsb-told"), ()),
    ]
}
"""The same, with no graph, bounds, pins or another penalty."""

DATA = {
    "jasper": Row(
        "Unmixing Jasper Ridge",
        partial(workloads.jasper_ridge, sum_to_one=False),
        ("lbfgsb",),
        {FASTEST: 9},
        ("osqp", "piqp-sparse"),
    ),
    "jasper-sum": Row(
        "Unmixing Jasper Ridge, sum to one",
        partial(workloads.jasper_ridge, sum_to_one=True),
        ("osqp", "piqp-sparse"),
        {FASTEST: 30.7},
    ),
}
"""Public data."""


def _level(title: str, build: Callable[[], Work], *peers: str, kept: bool = False) -> Row:
    return Row(title, build, peers, dict.fromkeys(peers, 1), kept=kept)


CASES = {
    "line-integrals": _level(
        "60 line integrals of a 48 × 48 image, α = 1e-4",
        cases.line_integrals,
        "clarabel",
        "densified",
    ),
    "decays-0": _level("300 decay spectra, α = 0", partial(cases.decay_spectra, 0.0), "nnls"),
    "decays-1e-8": _level(
        "300 decay spectra, α = 1e-8", partial(cases.decay_spectra, 1e-8), "nnls"
    ),
    "unmixed-path": _level(
        "`unmix` with E = I on a path of 2,000 nodes, two observed", cases.unmixed_path, "by-column"
    ),
    "super-resolution-64": _level(
        "Super-resolution of 4 images of 64 × 64, a training step",
        cases.small_super_resolution,
        "superlu",
        kept=True,
    ),
    "resistances": _level(
        "Effective resistances of all pairs of 150 nodes",
        cases.all_resistances,
        "networkx",
        kept=True,
    ),
    "unit-weights": _level(
        "1,024 right-hand sides, n = 200, weights all 1", cases.unit_weights, "unweighted"
    ),
}
"""Awkward small problems, on which the library must be level with the obvious tool."""


def _paper(topology: str, n: int, target: float, *peers: str) -> Row:
    title = f"Paper instance, {'grid' if topology == 'grid2d' else 'Erdős–Rényi'}, n = {n}"
    every = ("lbfgsb", "piqp-dense", "nnls", "osqp", "moreau", "cvxpy-gram", "cvxpy-paper")
    targets = {FASTEST: target} | ({"cvxpy-paper": 300} if "cvxpy-paper" in peers else {})
    distant = tuple(peer for peer in every if peer not in peers)
    return Row(title, partial(workloads.paper, topology, n), peers, targets, distant)


def _layer(n: int, batch: int, target: float, shared: bool = True) -> Row:
    title = f"Forward and backward, n = {n}, batch {batch}{'' if shared else ', an A each'}"
    build, distant = partial(workloads.layer, n, batch, shared), ("moreau-ipm-layer", "cvxpylayers")
    peers = ("moreau-layer", "qpth")
    return Row(title, build, peers, {FASTEST: target}, distant, kept=True, patience=20)


def _few(title: str, rows: int, cols: int, target: float) -> Row:
    build, title = partial(workloads.few_measurements, rows, cols), f"m = 50, {title}, L† reused"
    return Row(title, build, ("piqp-sparse",), {FASTEST: target}, ("lbfgsb", "osqp"), kept=True)


SYNTHETIC = {
    "paper-grid-2000": _paper("grid2d", 2000, 1.37, "lbfgsb", "cvxpy-paper"),
    "paper-er-2000": _paper("er", 2000, 1.73, "lbfgsb", "cvxpy-paper"),
    "paper-50": _paper("grid2d", 50, 1, "piqp-dense", "nnls"),
    "paper-200": _paper("grid2d", 200, 1, "piqp-dense", "lbfgsb", "nnls"),
    "many-rhs": Row(
        "1,024 right-hand sides, n = 1000",
        partial(workloads.paper, "grid2d", 1000, 1024),
        ("lbfgsb",),
        {FASTEST: 13.4},
        ("osqp", "moreau", "nnls", "piqp-dense"),
        kept=True,
        subset=16,
    ),
    "layer-500": _layer(500, 16, 32.5),
    "layer-100": _layer(100, 64, 11.3),
    "layer-100-each": _layer(100, 64, 2.5, shared=False),
    "few-grid": _few("grid of 2,025 nodes", 45, 45, 3.41),
    "few-chain": _few("chain of 2,000 nodes", 1, 2000, 1.41),
    "deblurring-1d": Row(
        "Gaussian deblurring, n = 1000, α = 1e-6",
        partial(workloads.deblurring, 1000),
        ("nnls", "piqp-sparse", "lbfgsb"),
        {FASTEST: 1},
        ("piqp-dense", "osqp", "moreau"),
    ),
    "sparse-512": Row(
        "512 × 512 grid, 1% observed",
        partial(workloads.inpainting, 512, 512),
        ("lbfgsb",),
        {FASTEST: 12.8},
        ("piqp-sparse", "osqp"),
    ),
    "sparse-100k": Row(
        "Forward and backward, 250 × 400 grid, 1% observed",
        partial(workloads.inpainting, 250, 400, backward=True),
    ),
    "sparse-1m": Row(
        "Forward and backward, 1000 × 1000 grid, 1% observed",
        partial(workloads.inpainting, 1000, 1000, backward=True),
    ),
    "unmix-512": Row("Unmixing 512 × 512 pixels, 6 endmembers", partial(workloads.scene, 512)),
}
"""The paper's instances, and others that try one method each."""

GROUPS = {"real": FIELD | TERMS | DATA, "cases": CASES, "synthetic": SYNTHETIC}
ROWS = FIELD | TERMS | DATA | CASES | SYNTHETIC
