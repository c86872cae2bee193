"""The accuracy of a model's answers, over all ranks."""

from torch import Tensor
from torchmetrics import Metric, MetricCollection

from dcr_lightning import metrics
from dcr_lightning._problem import Problem


def scores(problem: Problem, x: Tensor, target: Tensor | None) -> dict[str, float]:
    """The metrics of all ranks' x (instances, n). A rank may have no instance.

    The mean absolute error is over all entries. Each other figure is the worst instance's.
    """
    chosen: dict[str, Metric | MetricCollection] = {"kkt_residual": metrics.KKTResidual("max")}
    if target is not None:
        chosen |= {
            "max_absolute_error": metrics.MaxAbsoluteError(),
            "mean_absolute_error": metrics.MeanAbsoluteError(),
            "relative_solution_error": metrics.RelativeSolutionError("max"),
            "relative_objective_gap": metrics.RelativeObjectiveGap("max"),
        }
    collection = MetricCollection(chosen, compute_groups=False).to(x.device)
    collection.update(preds=x, target=target, problem=problem)
    return {name: value.item() for name, value in collection.compute().items()}
