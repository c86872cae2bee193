"""The manual says what the code does."""

import re
from pathlib import Path

import pytest
import torch

from docs import interface

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python_of(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.DOTALL)


def run_python_of(page):
    names = {}
    for code in python_of(page):
        exec(code, names)
    return names


def test_the_python_of_the_readme_runs():
    names = run_python_of("README.md")
    assert names["solution"].converged.all()
    assert (names["x"] - names["solution"].x).abs().max() < 1e-5
    assert names["layer"].log_alpha.grad != 0


def test_the_python_of_the_large_problems_page_runs():
    names = run_python_of("docs/large.md")
    assert names["solution"].converged
    assert names["kernel"].grad.any()


def test_the_python_of_the_accuracy_page_runs():
    assert run_python_of("docs/accuracy.md")["solution"].x.tolist() == pytest.approx([1, 1, 1])


def test_the_python_of_the_terms_page_runs():
    assert run_python_of("docs/terms.md")["trend"].converged


@pytest.mark.parametrize("translation", range(1, len(python_of("docs/choosing.md"))))
def test_a_translation_gives_the_answer_of_the_original(translation):
    blocks, names = python_of("docs/choosing.md"), {}
    exec(blocks[0] + blocks[translation], names)
    ours, theirs = names["ours"], torch.as_tensor(names["theirs"])
    assert theirs.std() > 0.01
    torch.testing.assert_close(ours, theirs, atol=1e-7, rtol=0)
    if theirs.requires_grad:
        gradients = [torch.autograd.grad(x.square().sum(), names["batch"]) for x in (ours, theirs)]
        torch.testing.assert_close(*gradients, atol=1e-5, rtol=0)


def test_the_python_of_the_metrics_page_runs():
    assert run_python_of("docs/metrics.md")["report"].compute()["RelativeSolutionError"] < 1e-6


def test_the_python_of_the_cell_types_page_runs():
    names = run_python_of("docs/cell-types.md")
    assert (names["X"].numpy() - names["places"]).std() < 0.1


def test_the_interface_page_is_current():
    assert interface.PAGE.read_text("utf-8") == interface.page(), "run python -m docs.interface"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_architecture_page_lists_the_package():
    listed = set(
        re.findall(r"`(\w+)(?:/|\.py)`", (ROOT / "docs/architecture.md").read_text("utf-8"))
    )
    present = {path.stem for path in (ROOT / "dcr_lightning").iterdir()}
    assert {name for name in present - {"py"} if not name.startswith("__")} <= listed
