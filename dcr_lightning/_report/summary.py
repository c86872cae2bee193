"""A run in plain values, for report.json and the table."""

import math
from typing import Any

from dcr_lightning import metrics
from dcr_lightning._problem import Solution
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._pseudoinverse.forms import LowRank
from dcr_lightning._pseudoinverse.probes import published_count
from dcr_lightning._training import DualReconstruction

ACCURACY = 1e-3
"""The relative objective gap that the paper's time-to-accuracy waits for."""

_NOTABLE_ERROR = 1e-2
_MAX_ALIGNMENT_NODES = 2048  # The cosine needs a dense L†.


def summary(
    model: DualReconstruction, solution: Solution, scores: dict[str, float]
) -> dict[str, Any]:
    """`solution` is the model's, with one batch axis. A figure that does not apply is None."""
    graph, settings = model.problem.graph, model._settings
    times = {name: model._seconds.get(name) for name in ("phase1", "reference", "phase2")}
    return {
        "problem": {
            "instances": len(solution.x),
            "nodes": graph.num_nodes,
            "edges": graph.num_edges,
            "measurements": solution.lam.shape[-1],
        },
        "optimizer": settings.optimizer,
        "reference": model._solver or (None if model._target is None else "given"),
        "trained_on_reference": settings.optimizer == "adam" and model._target is not None,
        "ranks": model.trainer.world_size,
        "tolerance": settings.tolerance(solution.x.dtype),
        "converged": bool(solution.converged.all()),
        "instances_converged": int(solution.converged.sum()),
        "updates": int(solution.iterations.max()),
        "objective": _finite(solution.objective.sum().item()),
        "metrics": {name: _finite(value) for name, value in scores.items()},
        "phase1": {
            "error": model.pseudoinverse.error,
            "spectral_alignment": _alignment(model),
            "remark": _remark(model.pseudoinverse),
        },
        "seconds": times
        | {
            "total": sum(seconds or 0.0 for seconds in times.values()),
            "phase2_to_accuracy": _time_to_accuracy(model, scores),
        },
    }


def _remark(layer: PseudoinverseLayer) -> str | None:
    """Why the error is large. The layer tells, so this holds for a resumed or loaded one too."""
    if layer.error <= _NOTABLE_ERROR:
        return None
    form, cause = layer._form(), "Phase 1 did not find the pseudoinverse"
    if isinstance(form, LowRank) and len(form.basis) == published_count(form.topology.num_nodes):
        cause = f"Phase 1's error comes from the paper's setting of only {len(form.basis)} probes"
    return f"{cause}; --config configs/newton.yaml is accurate, as is --phase1.method exact."


def _alignment(model: DualReconstruction) -> float | None:
    graph = model.problem.graph
    if graph.num_nodes > _MAX_ALIGNMENT_NODES:
        return None
    metric = metrics.SpectralAlignment(sync_on_compute=False)
    metric.update(model.pseudoinverse.to_dense(), PseudoinverseLayer.exact(graph).to_dense())
    return _finite(metric.compute().item())


def _time_to_accuracy(model: DualReconstruction, scores: dict[str, float]) -> float | None:
    # An instance that has stopped is in no later point, so the final gap has to hold too.
    if not model._history or not scores.get("relative_objective_gap", math.inf) <= ACCURACY:
        return None
    metric = metrics.TimeToAccuracy(ACCURACY, sync_on_compute=False)
    for point in model._history:
        metric.update(point.gap, point.seconds)
    return _finite(metric.compute().item())


def _finite(value: float) -> float | None:
    """JSON has no NaN and no infinity."""
    return value if math.isfinite(value) else None
