import numpy as np
import pytest

from dcr_lightning import Graph
from dcr_lightning._experiments import baselines, chebyshev, runs
from dcr_lightning._experiments.instance import Instance, error, laplacian
from dcr_lightning._reference import cvxpy_solutions

INSTANCES = {
    "grid": Instance.of_paper("grid2d", 48),
    "er": Instance.of_paper("er", 40),
    "many zeros": Instance.drawn(45, Graph.grid(5, 6)),
}
each_instance = pytest.mark.parametrize("instance", INSTANCES.values(), ids=INSTANCES)


def test_the_spectrum_of_a_chain_is_bracketed_tightly():
    low, high = chebyshev.nonzero_spectrum(laplacian(Graph.chain(60)))
    second, last = 2 - 2 * np.cos(np.pi * np.array([1, 59]) / 60)
    assert 0.99 * second < low <= second
    assert last <= high < 1.01 * last


@pytest.mark.parametrize("accuracy", [1e-1, 1e-6])
def test_the_filter_is_the_truncated_expansion_and_has_the_accuracy_asked_for(accuracy):
    L = laplacian(Graph.grid(6, 7, jitter=0.2))
    values, vectors = np.linalg.eigh(L.toarray())
    inverse = chebyshev.InverseFilter(L, values[1], values[-1], accuracy)
    gains = np.diag(vectors.T @ inverse(vectors))
    series = np.polynomial.Chebyshev.interpolate(np.reciprocal, 300, values[[1, -1]])
    np.testing.assert_allclose(gains[1:], series.cutdeg(inverse.degree)(values[1:]), rtol=1e-9)
    assert np.abs(1 - values * gains)[1:].max() <= accuracy


@each_instance
def test_the_reference_agrees_with_cvxpy(instance):
    x, bound = instance.certified_solution()
    assert error(x, cvxpy_solutions(instance.problem, tight=True)) < 1e-9
    assert 0 < bound < 1e-12


@each_instance
@pytest.mark.parametrize(
    "method", [baselines.projected_gradient, baselines.chebyshev_preconditioned]
)
def test_the_unbiased_baselines_reach_the_solution(instance, method):
    iterates = runs.follow(method(instance), tol=1e-10)
    assert error(iterates[-1].x, instance.certified_solution()[0]) < 1e-8
    assert all(iterate.x.min() >= 0 for iterate in iterates)


@each_instance
def test_the_bias_of_the_filter_for_the_pseudoinverse_follows_its_accuracy(instance):
    target, _ = instance.certified_solution()
    for accuracy in (1e-1, 1e-5):
        x = runs.follow(baselines.chebyshev_dual(instance, accuracy), tol=1e-9)[-1].x
        assert accuracy / 1000 < error(x, target) < accuracy


def test_a_run_that_spends_its_budget_keeps_its_last_iterate():
    iterates = runs.follow(baselines.projected_gradient(INSTANCES["grid"]), tol=0.0, budget=77)
    assert iterates[-1].number == 77
