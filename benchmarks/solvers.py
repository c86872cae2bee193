"""Every solver that a row can name."""

from dataclasses import dataclass

from benchmarks.worker import OUR_MODULE

OURS = "ours"


@dataclass(frozen=True)
class Solver:
    label: str
    function: str
    """As module:name, because each solver is imported only in its own process."""
    library: str
    """Imported before any clock starts."""
    has_tolerance: bool = True
    told: bool = False
    """Whether it is given the true x, to stop by."""

    @property
    def is_ours(self) -> bool:
        return self.function.startswith(OUR_MODULE)


def _ours(label: str, name: str) -> Solver:
    return Solver(label, f"{OUR_MODULE}:{name}", "dcr_lightning._solver", False)


def _told(label: str, name: str) -> Solver:
    return Solver(f"{label}†", f"benchmarks.baselines:{name}", "scipy", False, told=True)


def _walker(mode: str, name: str, has_tolerance: bool = True) -> Solver:
    library = "skimage.segmentation.random_walker_segmentation"
    return Solver(f"random_walker, {mode}", f"benchmarks.bounded:{name}", library, has_tolerance)


SOLVERS = {
    OURS: _ours("dcr_lightning", "prepare"),
    "unweighted": _ours("ours, with no weights", "unweighted"),
    "without-gram": _ours("ours, with no `gram`", "without_gram"),
    "densified": _ours("ours, with A dense", "densified"),
    "by-column": _ours("our `solve`", "by_column"),
    "fista": _told("FISTA", "fista"),
    "lbfgsb-told": _told("L-BFGS-B", "lbfgsb"),
    "jacobi-cg": _told("Jacobi CG", "jacobi_cg"),
    "admm": _told("ADMM", "admm"),
    "superlu": Solver("SuperLU", "benchmarks.baselines:superlu", "scipy", False),
    "qdldl": Solver("qdldl, ordering kept", "benchmarks.baselines:qdldl", "qdldl", False),
    "networkx": Solver("networkx", "benchmarks.baselines:networkx", "networkx", False),
    "clarabel": Solver("Clarabel", "benchmarks.peers:clarabel", "clarabel"),
    "lbfgsb": Solver("L-BFGS-B", "benchmarks.peers:lbfgsb", "scipy"),
    "nnls": Solver("SciPy nnls", "benchmarks.peers:nnls", "scipy", False),
    "piqp-dense": Solver("PIQP dense", "benchmarks.peers:piqp_dense", "piqp"),
    "piqp-sparse": Solver("PIQP sparse", "benchmarks.peers:piqp_sparse", "piqp"),
    "piqp-box": Solver("PIQP sparse", "benchmarks.bounded:piqp", "piqp"),
    "nnls-box": Solver("SciPy nnls", "benchmarks.bounded:nnls", "scipy", False),
    "lsq-linear": Solver("SciPy lsq_linear", "benchmarks.bounded:lsq_linear", "scipy"),
    "walker-bf": _walker("direct", "direct_walker", False),
    "walker-mg": _walker("multigrid", "multigrid_walker"),
    "walker-j": _walker("Jacobi", "jacobi_walker"),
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
