"""The public `DualReconstruction`."""

import time
from collections.abc import Callable
from dataclasses import asdict
from os import PathLike
from typing import Any, Self

import lightning
import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor, nn

from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem, Quadratic, Solution
from dcr_lightning._problem.inputs import unobserved_nodes
from dcr_lightning._problem.solution import default_tolerance, solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._tensors import Array, outside_transforms, precise_dtype, without_autocast
from dcr_lightning._training import checkpoint, history, instances, maps, prediction, targets
from dcr_lightning._training.batches import Chunk, Span, Spans, rows_of
from dcr_lightning._training.fitting import Fitting
from dcr_lightning._training.newton import without_rounding
from dcr_lightning._training.progress import Progress, StepCounter, warn_missed
from dcr_lightning._training.ranks import Ranks
from dcr_lightning._training.scores import scores
from dcr_lightning._training.settings import OptimizerName, Settings


class DualReconstruction(lightning.LightningModule):
    """Phase 2: fit (λ, μ̃, c) so that x = P (softplus(μ̃) − Aᵀλ − l1) / α + c solves `problem`.

    The parameters `lam`, `mu_raw` and `c` have a row for each instance, and hold its best iterate
    so far. ``Trainer().fit(model)`` needs no data loader, and stops when every instance has
    reached `tol` or spent its updates. It warns if one missed. `solution` gives the answer.

    Args:
        problem: Any number of instances on one graph, with α > 0.
        pseudoinverse: P, or a function that makes it from the graph. The function runs when the
            trainer starts, on one rank only, and not at all if a checkpoint holds its result.
        optimizer: "adam" minimises the distance to `target`, as published, or `envelope_loss` if
            there is none. "newton" solves the problem and writes the answer into the parameters.
        target: Reference solutions (..., n), a file of them, or what to solve them with:
            "cvxpylayers", "osqp" or "scs". With "newton" they serve only for the metrics.
        lr: Adam's learning rate.
        tol: The relative KKT residual to reach; by default 1e-5 for Adam and 1e-10 for Newton.
        max_updates: For each instance; by default 30,000 for Adam, and that of `solve` for Newton.
        updates_per_step: Adam's updates of each instance in one step of the trainer.
        batch_size: The instances in one step, over all ranks; by default all of them.
        block_size: The instances that share a matrix product; by default at most 32.
    """

    lam: nn.Parameter
    mu_raw: nn.Parameter
    c: nn.Parameter
    pseudoinverse: PseudoinverseLayer

    def __init__(
        self,
        problem: Problem,
        pseudoinverse: PseudoinverseLayer | Callable[[Graph], PseudoinverseLayer],
        optimizer: OptimizerName = "adam",
        target: Array | str | PathLike[str] | None = None,
        *,
        lr: float = 5e-3,
        tol: float | None = None,
        max_updates: int | None = None,
        updates_per_step: int = 500,
        batch_size: int | None = None,
        block_size: int | None = None,
    ) -> None:
        super().__init__()
        maps.require_smoothing(problem)
        self.automatic_optimization = False
        self.problem = instances.detached(problem)
        self._settings = Settings(
            optimizer, lr, tol, max_updates, updates_per_step, batch_size, block_size
        )
        self._history: list[history.Point] = []
        self._seconds: dict[str, float] = {}
        self._fitting: Fitting | None = None

        self._phase1: Callable[[Graph], PseudoinverseLayer] | None = None
        if isinstance(pseudoinverse, nn.Module) or not callable(pseudoinverse):
            self._adopt(pseudoinverse)
        else:
            self._phase1 = pseudoinverse
        self._solver, self._target = targets.parse(target, problem)

        flat = self.problem._quadratic.flattened()
        for name, size in maps.parameter_sizes(flat).items():
            setattr(self, name, nn.Parameter(flat.b.new_zeros(*(problem.batch_shape or [1]), size)))
        self._progress = Progress(flat.b, self._settings.method(flat.b.dtype).new_state(flat))
        self.to(flat.b.device, flat.b.dtype)

    def forward(self) -> Tensor:
        """x (..., n) before its projection, differentiable in the parameters."""
        self._prepare(Ranks())
        x = maps.reconstruct(self.problem, self.pseudoinverse, self.lam, self.mu_raw, self.c)
        return x.reshape(*self.problem.batch_shape, x.shape[-1]).to(self._result_dtype)

    def solution(self) -> Solution:
        """The projected x that the parameters encode, judged afresh. It carries no gradient."""
        return instances.reshaped(self._solution(), self.problem.batch_shape)

    # Fitting

    def setup(self, stage: str) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise ValueError(f"precision {self.trainer.precision!r} is too low; leave it unset")
        self.to(_narrower(self.lam.dtype, precise_dtype(self.trainer.strategy.root_device)))
        if type(self.trainer.strategy.checkpoint_io) is TorchCheckpointIO:
            self.trainer.strategy.checkpoint_io = checkpoint.CheckedIO()

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """DDP has nothing to average or broadcast, but refuses a module with no parameter left."""
        return ["lam", "mu_raw", *(name for name, _ in self.named_buffers())]

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return StepCounter([self.c], {})

    def train_dataloader(self) -> Spans:
        return Spans(instances.count(self.problem), self._settings.batch_size)

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def on_fit_start(self) -> None:
        ranks = self._ranks
        self._prepare(ranks)
        if ranks.rank == 0:
            prediction.warn_if_unobserved(self.problem)
        flat = self._flat_problem()._quadratic
        if (recorded := self._progress.residual).isfinite().any():
            # Parameters that were changed since the last run are a new starting point.
            now = flat.kkt_residual(self._decoded(flat, slice(None)))
            self._progress.restart(~(now <= 2 * recorded + default_tolerance(now.dtype)))
        method, size = self._settings.method(self.lam.dtype), self._settings.block_rows(flat)
        self._fitting = Fitting(
            method, flat, self.pseudoinverse, self._flat_target(), self._rows(), size, ranks
        )
        self._idle = False

    def training_step(self, batch: Any) -> None:
        assert self._fitting is not None
        fitting, elapsed = self._fitting, self._seconds.get("phase2", 0.0)
        rows = rows_of(batch, len(fitting.running))
        ours = isinstance(batch, Span)
        points, seconds = fitting.step(fitting.ranks.share(rows) if ours else rows, elapsed)
        if not ours:  # Another loader may give these rows to another rank next.
            fitting.share()
        self.optimizers().step()  # type: ignore[union-attr]
        self._history = history.merged(self._history + points)
        self._seconds["phase2"] = elapsed + seconds
        self._idle &= not points
        seen = fitting.residual[fitting.residual.isfinite()]
        if len(seen):
            self.log("kkt_residual", seen.max(), prog_bar=True)
        if not fitting.running.any():
            self.trainer.should_stop = True

    def on_train_epoch_end(self) -> None:
        if self._idle:  # The loader has no instance left that is still running.
            self.trainer.should_stop = True
        self._idle = True

    def on_train_end(self) -> None:
        self._share()
        self._fitting = None
        if self.trainer.is_global_zero and not (solution := self._solution()).converged.all():
            tol = self._settings.tolerance(solution.x.dtype)
            warn_missed(solution, tol, self._remedy(tol))

    # Evaluation and prediction

    def on_validation_start(self) -> None:
        self._prepare(self._ranks)
        self._seen = torch.zeros(instances.count(self.problem), dtype=torch.bool, device="cpu")

    def validation_step(self, batch: Any) -> None:
        self._seen[rows_of(batch, len(self._seen))] = True

    def on_validation_epoch_end(self) -> None:
        """Score each instance that any rank was given once, whatever a sampler repeated."""
        seen = torch.stack(self._ranks.gather(lambda: self._seen)).any(0)
        prefix = "test" if self.trainer.testing else "val"
        for name, value in self._scores(seen.nonzero()[:, 0]).items():
            # Equal on all ranks already, but Lightning warns of a value that it has not reduced.
            self.log(
                f"{prefix}_{name}", self.lam.new_tensor(value), sync_dist=True, reduce_fx="max"
            )

    on_test_start, test_step = on_validation_start, validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_predict_start(self) -> None:
        self._prepare(self._ranks, with_target=False)

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """The fields of a `Solution`: for new observations, or for some of the fitted instances."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        if isinstance(batch, Chunk):
            problem, ranks = batch.problem, self._ranks
        elif isinstance(batch, Tensor) and batch.is_floating_point():
            problem, ranks = prediction.observing(self.problem, batch), Ranks()
        else:
            rows = rows_of(batch, instances.count(self.problem))
            return prediction.fields(self._solution(rows.to(self.device)))
        tol = self._settings.tol if self._settings.optimizer == "newton" else None
        return prediction.solve_divided(problem, self.pseudoinverse, tol, ranks)

    # Checkpoints

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        self._share()  # In place, so the state_dict that Lightning has taken sees it.
        stored[checkpoint.KEY] = {
            "problem": checkpoint.pack(self.problem),
            "pseudoinverse": self.pseudoinverse._state(),
            "settings": asdict(self._settings),
            "target": self._target,
            "target_solver": self._solver,
            "history": [list(point) for point in self._history],
            "seconds": dict(self._seconds),
        }
        stored.update(checkpoint.FORMAT.stamp({}))

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        source = (self._trainer and self._trainer.ckpt_path) or "the checkpoint"
        checkpoint.FORMAT.check(stored, source)
        own = stored[checkpoint.KEY]
        if (optimizer := own["settings"]["optimizer"]) != self._settings.optimizer:
            raise ValueError(f"{source} was fitted with optimizer={optimizer!r}; use the same")
        layer = checkpoint.layer_of(stored, self.problem.graph, source)
        checkpoint.require_same_problem(own["problem"], self.problem, source)
        self._adopt(layer.to(self.lam))
        self._history = [history.Point(*point) for point in own["history"]]
        self._seconds = dict(own["seconds"])
        if self._solver and self._solver == own["target_solver"]:
            self._target = own["target"]
        elif not checkpoint.same(self._target, own["target"]):
            self._seconds.pop("reference", None)
            if optimizer == "adam":  # The best so far was the best by another loss.
                stored["state_dict"]["_progress.distance"].fill_(torch.inf)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: str | PathLike[str],
        map_location: Any = "cpu",
        *,
        strict: bool = True,
        weights_only: bool | None = None,
        **overrides: Any,
    ) -> Self:
        """The model in a checkpoint. `overrides` replace arguments, such as `max_updates`.

        The file is always read with ``weights_only=True``.
        """
        stored = checkpoint.read(checkpoint_path, map_location)
        own = stored[checkpoint.KEY]
        problem = overrides.pop("problem", None) or checkpoint.unpack(own["problem"])
        layer = checkpoint.layer_of(stored, problem.graph, checkpoint_path)
        model = cls(problem, layer, **(own["settings"] | {"target": own["target"]} | overrides))
        if "target" not in overrides:
            model._solver = own["target_solver"]
        model.on_load_checkpoint(stored)
        model.load_state_dict(stored["state_dict"], strict)
        return model

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fitting": None}

    # Private

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.global_rank, self.trainer.world_size)

    @property
    def _result_dtype(self) -> torch.dtype:
        return _narrower(self.problem._dtype, self.lam.dtype)

    def _adopt(self, layer: object) -> None:
        if not isinstance(layer, PseudoinverseLayer):
            raise TypeError(
                f"pseudoinverse must be a PseudoinverseLayer, not {type(layer).__name__}; make "
                "one with PseudoinverseLayer.learn or PseudoinverseLayer.exact"
            )
        layer._require_graph(self.problem.graph)
        self.pseudoinverse, self._phase1 = layer, None

    def _prepare(self, ranks: Ranks, *, with_target: bool = True) -> None:
        """Run Phase 1 and solve the references, unless they are at hand."""
        with outside_transforms(), without_autocast(self.lam.device):
            ranks.require_same(list(self.problem._quadratic.tensors), "problem")
            if (phase1 := self._phase1) is not None:
                start = time.perf_counter()
                self._adopt(ranks.once(lambda: phase1(self.problem.graph).cpu()))
                self.pseudoinverse.to(self.lam)
                self._seconds["phase1"] = time.perf_counter() - start
            ranks.require_same(list(self.pseudoinverse.buffers()), "pseudoinverse")
            if with_target and self._target is None and self._solver is not None:
                found = targets.solve(self._solver, self.problem, ranks)
                self._target, self._seconds["reference"] = found

    def _rows(self) -> dict[str, Tensor]:
        """The parameters and the optimizer's state, each with one row for each instance."""
        parameters = self.named_parameters(recurse=False)
        rows = {name: parameter.detach().flatten(0, -2) for name, parameter in parameters}
        return rows | dict(self._progress.named_buffers())

    def _flat_problem(self, rows: Tensor | slice = slice(None)) -> Problem:
        moved = instances.moved(self.problem, self.lam.device, self.lam.dtype)
        return instances.select(moved, rows)

    def _flat_target(self) -> Tensor | None:
        return None if self._target is None else self._target.to(self.lam)

    def _share(self) -> None:
        if self._fitting is not None:
            self._fitting.share()

    def _decoded(self, quadratic: Quadratic, rows: Tensor | slice) -> Tensor:
        state = {name: tensor[rows] for name, tensor in self._rows().items()}
        with torch.no_grad(), without_autocast(self.lam.device):
            x = maps.primal(
                quadratic, self.pseudoinverse, state["lam"], state["mu_raw"], state["c"]
            )
            if (unobserved := unobserved_nodes(quadratic)) is not None:
                x = x.masked_fill(unobserved, 0)
            if "x" in state:
                x = without_rounding(quadratic, x, state["x"])
        return x.clamp(min=0)

    def _solution(self, rows: Tensor | slice = slice(None)) -> Solution:
        self._prepare(Ranks(), with_target=False)
        quadratic, dtype = self._flat_problem(rows)._quadratic, self._result_dtype
        x, updates = self._decoded(quadratic, rows).to(dtype), self._progress.updates[rows].clone()
        with without_autocast(x.device):
            tol = self._settings.tolerance(dtype)
            return solution_at(quadratic, x, tol, updates, self._settings.optimizer)

    def _scores(self, rows: Tensor) -> dict[str, float]:
        """The metrics over the `rows`, which all ranks must ask for together."""
        self._share()
        rows = self._ranks.share(rows).to(self.lam.device)
        target = self._flat_target()
        target = None if target is None else target[rows]
        return scores(self._flat_problem(rows), self._solution(rows).x, target)

    def _remedy(self, tol: float) -> str:
        if not self._progress.finished.all():
            return "The trainer stopped first; let it run on"
        if self._settings.optimizer == "newton":
            return "Raise max_updates or tol, or use solve, which does not go through P"
        target = self._flat_target()
        if target is not None and (own := self._flat_problem().kkt_residual(target).max()) > tol:
            return f"The target's own residual is {own:.1e}; give a better one, or raise tol"
        return "Raise max_updates or tol, or use optimizer='newton'"


def _narrower(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    return first if first.itemsize <= second.itemsize else second
