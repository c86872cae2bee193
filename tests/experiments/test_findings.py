import pytest

from dcr_lightning._experiments import findings


def values(finding, *args):
    return [measured.value for measured in finding(*args)]


def test_theorem_1_recovers_x_by_two_rules_and_not_with_c_zero():
    active, fitted, zero, zero_without_active = values(findings.recovery)
    assert max(active, fitted) < 1e-9
    assert min(zero, zero_without_active) > 0.3


def test_the_similarities_of_the_20_node_example():
    assert values(findings.similarities) == pytest.approx([0.987, 0.992, 0.984], abs=0.004)


def test_the_published_sample_budget_learns_little_and_loses_the_scale():
    nothing, published, many, frame, scale = values(findings.sample_budget, 100)
    assert abs(published - nothing) < 0.05
    assert published < 0.5 < 0.99 < many < frame
    assert frame == pytest.approx(1, abs=1e-12)
    assert scale > 2


def test_trace_normalisation_can_raise_an_objective_that_depends_on_scale():
    invariant, dependent = values(findings.descent)
    assert invariant < 1e-12 < 0.1 < dependent


def test_the_log_det_variant_does_not_depend_on_gamma():
    assert values(findings.log_det)[0] < 1e-12


def test_phase_two_fits_any_target():
    assert values(findings.any_target, 20, 1000)[0] < 1e-3


def test_a_filtered_gradient_stalls_even_with_the_exact_pseudoinverse():
    error, gap = values(findings.filtered_gradient, 50)
    assert error > 0.1
    assert gap > 1e-2


def test_projected_gradient_stalls_on_the_chain():
    condition, mapping, gap = values(findings.chain)
    assert condition > 1e4
    assert min(mapping, gap) > 1e-3
