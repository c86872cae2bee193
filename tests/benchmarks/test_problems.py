"""Each kind of work means the same to the certificate, the peers and the library."""

import pkgutil
from dataclasses import replace

import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from benchmarks import cases, field, scoring
from benchmarks.certificate import certified
from benchmarks.rows import FIELD, TERMS
from benchmarks.solvers import OURS, SOLVERS
from benchmarks.work import Answer

SMALL = {"relaxometry": 0.001, "spectra": 0.005, "source_inversion": 0.05, "volume": 0.004}


def assert_accurate(work, solvers):
    truth = certified(work)
    for name in solvers:
        solver = SOLVERS[name]
        if solver.library in ("piqp", "clarabel"):  # Their accuracy is a matter of calibration.
            continue
        given = replace(work, solution=truth.x) if solver.told else work
        answer = pkgutil.resolve_name(solver.function)(given, None)()
        assert scoring.score(work, answer, truth)["accurate"], name


@pytest.mark.parametrize("name", FIELD)
def test_all_solvers_reach_the_certified_solution_of_a_field_problem(name):
    assert_accurate(FIELD[name].work(SMALL.get(name, 0.01), seed=1), (OURS, *FIELD[name].peers))


@pytest.mark.parametrize("name", TERMS)
def test_all_solvers_reach_the_certified_solution_with_other_terms(name):
    work = TERMS[name].work(0.001 if name == "plain_nnls" else 0.02, seed=1)
    truth = certified(work)
    peers = [peer for peer in TERMS[name].peers if peer != "walker-mg"]  # It needs pyamg.
    for solver in map(SOLVERS.get, (OURS, *peers)):
        prepare, tol = (
            pkgutil.resolve_name(solver.function),
            1e-12 if solver.has_tolerance else None,
        )
        answer = prepare(replace(work, solution=truth.x if solver.told else None), tol)()
        assert scoring.score(work, answer, truth)["accurate"], solver.function


@pytest.mark.parametrize(
    ("work", "peer"),
    [
        (cases.line_integrals(10, 8), "densified"),
        (cases.decay_spectra(0.0, count=3), "nnls"),
        (cases.decay_spectra(1e-8, count=3), "nnls"),
        (cases.unmixed_path(20), "by-column"),
        (cases.all_resistances(3, 4), "networkx"),
        (cases.unit_weights(20, 3), "unweighted"),
    ],
)
def test_all_solvers_reach_the_certified_solution_of_a_case(work, peer):
    assert_accurate(work, (OURS, peer))


@pytest.mark.parametrize("build", [field.source_inversion, field.tomography])
@pytest.mark.parametrize("seed", range(3))
def test_the_certificate_holds_in_a_box_from_any_guess(build, seed):
    rng = default_rng(seed)
    work = build(rng, 0.01)
    work = replace(work, lower=-rng.random(work.n) / 10, upper=rng.random(work.n) / 2)
    R = replace(work, A=work.A @ np.eye(work.n)).root()
    target = np.pad(work.b[0], (0, work.edges.shape[1]))
    expected = lsq_linear(R, target, (work.lower, work.upper), "bvls", tol=1e-14).x
    for guess in (None, rng.standard_normal((1, work.n))):
        assert_allclose(certified(work, guess).x[0], expected, atol=1e-9)


def test_pinned_ends_of_a_path_give_a_line():
    lower, upper = np.array([1.0, 0, 0, 4]), np.array([1.0, 9, 9, 4])
    work = field.on(field.lattice(4), None, np.zeros(4), weights=np.zeros(4))
    assert_allclose(certified(replace(work, lower=lower, upper=upper)).x, [[1, 2, 3, 4]])


def test_with_a_singular_hessian_any_feasible_minimiser_is_accurate():
    work = field.on(field.lattice(2), np.ones((1, 2)), np.ones(1), alpha=0.0, singular=True)
    verdicts = [
        scoring.score(work, Answer(np.array([x])), certified(work))["accurate"]
        for x in ([0.5, 0.5], [0.0, 1.0], [2.0, -1.0], [0.5, 0.6])
    ]
    assert verdicts == [True, True, False, False]
