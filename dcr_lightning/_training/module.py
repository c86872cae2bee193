"""The public `DualReconstruction`."""

from collections.abc import Callable
from os import PathLike
from typing import Any, Self

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning_utilities import apply_to_collection
from torch import Tensor

from dcr_lightning._devices import in_dtype_of, moved_to, narrower
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem, Solution
from dcr_lightning._problem.solution import default_tolerance
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._tensors import Array, precise_dtype
from dcr_lightning._training import (
    checkpoint,
    history,
    instances,
    maps,
    prediction,
    signals,
    strategies,
)
from dcr_lightning._training.batches import Chunk, Span, Spans, rows_of
from dcr_lightning._training.division import Division
from dcr_lightning._training.fitting import Fitting
from dcr_lightning._training.progress import warn_missed
from dcr_lightning._training.ranks import Ranks
from dcr_lightning._training.scores import scores
from dcr_lightning._training.settings import OptimizerName, Settings
from dcr_lightning._training.state import State


class DualReconstruction(State):
    """Phase 2: fit (λ, μ̃, c) so that x = P (softplus(μ̃) − Aᵀλ − l1) / α + c solves `problem`.

    The parameters `lam`, `mu_raw` and `c` have a row for each instance, and hold its best iterate
    so far. ``Trainer().fit(model)`` needs no data loader, and stops when every instance has
    reached `tol` or spent its updates. It warns if one missed. `solution` gives the answer.

    Args:
        problem: Any number of instances on one graph, with α > 0.
        pseudoinverse: P, or a function that makes it from the graph. The function runs when the
            trainer starts, on the device of rank 0, and not at all if a checkpoint has its result.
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

    _fitting: Fitting | None = None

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
        settings = Settings(
            optimizer, lr, tol, max_updates, updates_per_step, batch_size, block_size
        )
        super().__init__(problem, pseudoinverse, target, settings)
        self.automatic_optimization = False

    def forward(self) -> Tensor:
        """x (..., n) before its projection, differentiable in the parameters."""
        self._prepare(Ranks(), with_target=False)
        shape = self._parameter_axes
        dual = (p.reshape(*shape, p.shape[-1]) for p in self._padded(self.lam, self.mu_raw, self.c))
        x = maps.reconstruct(self.problem, self.pseudoinverse, *dual)
        return x.reshape(*self.problem.batch_shape, x.shape[-1]).to(self._result_dtype)

    def solution(self) -> Solution:
        """The projected x that the parameters encode, judged afresh. It carries no gradient."""
        flat = self._solution()
        if self._division is not None:
            whole = self._here(self.problem)._quadratic.flattened()
            flat = self._judged(whole, *self._padded(flat.x, flat.iterations))
        return instances.reshaped(flat, self.problem.batch_shape)

    # Fitting

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        strategies.require_supported(trainer)
        ranks, strategy = self._ranks, trainer.strategy
        self._unite(ranks)  # An error may have ended the last fit.
        ranks.require_same(list(self.problem._quadratic.tensors), "problem")
        if stage == "fit" and ranks.count > 1:  # Before the rows go to the device.
            self._divide(ranks)
            trainer.callbacks.insert(0, strategies.Reunion())
        self.to(narrower(self.lam.dtype, precise_dtype(strategy.root_device)))
        if type(strategy.checkpoint_io) in (TorchCheckpointIO, checkpoint.CheckedIO):
            strategy.checkpoint_io = checkpoint.CheckedIO(ranks)

    def teardown(self, stage: str) -> None:
        trainer: Any = self.trainer
        trainer.callbacks = [c for c in trainer.callbacks if not isinstance(c, strategies.Reunion)]
        self._returning = stage == "fit" and strategies.is_spawned(trainer)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return strategies.StepCounter([self.c], {"lr": self._settings.lr, "weight_decay": 0.0})

    def train_dataloader(self) -> Spans:
        return Spans(instances.count(self.problem), self._settings.batch_size)

    val_dataloader = test_dataloader = predict_dataloader = train_dataloader

    def on_fit_start(self) -> None:
        ranks, past = self._ranks, (self.trainer.ckpt_path is None, self._seconds.get("phase2"))
        if len(set(ranks.gather(lambda: past))) > 1:
            raise ValueError("the ranks start from different checkpoints; give all the same one")
        self._prepare(ranks)
        if ranks.rank == 0:
            prediction.warn_if_unobserved(self.problem)
        flat = self._flat_problem()._quadratic
        if (recorded := self._progress.residual).isfinite().any():
            # Parameters that were changed since the last run are a new starting point.
            now = flat.kkt_residual(self._decoded(flat, slice(None)))
            self._progress.restart(~(now <= 2 * recorded + default_tolerance(now.dtype)))
        method, whole = self._settings.method(self.lam.dtype), self.problem._quadratic.flattened()
        self._fitting = Fitting(
            method,
            self.problem,
            self.pseudoinverse,
            self._flat_target(),
            self._rows(),
            self._settings.block_rows(whole),
            self._division or Division(ranks, len(whole.b), None),
        )
        self._idle = False

    def on_train_start(self) -> None:
        self._defer_signals()

    def training_step(self, batch: Any) -> None:
        assert self._fitting is not None
        fitting = self._fitting
        if isinstance(batch, Span):
            rows = rows_of(batch, len(fitting.running))
        else:  # Another loader gives each rank other rows, and not those that it holds.
            rows = torch.cat(fitting.ranks.gather(lambda: rows_of(batch, len(fitting.running))))
        for points, seconds in fitting.step(rows, self._seconds.setdefault("phase2", 0.0)):
            self._history = history.merged(self._history + points)
            self._seconds["phase2"] += seconds
            self._idle &= not points
            if self.trainer.received_sigterm:
                break
        with strategies.without_scaler(self.trainer):
            self.optimizers().step()  # type: ignore[union-attr]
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
        self._fitting = None
        if self.trainer.is_global_zero and not (solution := self._solution()).converged.all():
            tol = self._settings.tolerance(solution.x.dtype)
            warn_missed(solution, tol, self._remedy(tol))

    # Evaluation and prediction

    def on_validation_start(self) -> None:
        self._defer_signals()
        self._prepare(self._ranks)
        self._seen = torch.zeros(instances.count(self.problem), dtype=torch.bool, device="cpu")

    def validation_step(self, batch: Any) -> None:
        self._seen[rows_of(batch, len(self._seen))] = True

    def on_validation_epoch_end(self) -> None:
        """Score each instance that any rank was given once, whatever a sampler repeated."""
        seen = torch.stack(self._ranks.gather(lambda: self._seen)).any(0)
        prefix = "test" if self.trainer.testing else "val"
        for name, value in self._scores(seen).items():
            # Equal on all ranks already, but Lightning warns of a value that it has not reduced.
            self.log(
                f"{prefix}_{name}", self.lam.new_tensor(value), sync_dist=True, reduce_fx="max"
            )

    on_test_start, test_step = on_validation_start, validation_step
    on_test_epoch_end = on_validation_epoch_end

    def on_predict_start(self) -> None:
        self._defer_signals()
        self._prepare(self._ranks, with_target=False)

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        # With the public hook, Lightning would warn in every run that has a data module.
        batch = super()._on_before_batch_transfer(batch, dataloader_idx)
        return apply_to_collection(batch, Tensor, in_dtype_of, self.device)

    def predict_step(self, batch: Any) -> dict[str, Tensor]:
        """The fields of a `Solution`: for new observations, or for some of the fitted instances."""
        if isinstance(batch, list | tuple) and len(batch) == 1:
            batch = batch[0]
        if isinstance(batch, Chunk):
            problem, ranks = batch.problem, self._ranks
        elif isinstance(batch, Tensor) and batch.is_floating_point():
            problem, ranks = prediction.observing(self._here(self.problem), batch), Ranks()
        else:
            rows = rows_of(batch, instances.count(self.problem))
            return prediction.fields(self._solution(rows))
        tol = self._settings.tol if self._settings.optimizer == "newton" else None
        return prediction.solve_divided(problem, self.pseudoinverse, tol, ranks)

    # Checkpoints

    def on_save_checkpoint(self, stored: dict[str, Any]) -> None:
        self._prepare(Ranks(), with_target=False)
        record = self._record(self._collect_into(stored["state_dict"]))
        stored[checkpoint.KEY] = {"problem": checkpoint.pack(self.problem), **record}
        stored.update(checkpoint.FORMAT.stamp({}))

    def on_load_checkpoint(self, stored: dict[str, Any]) -> None:
        source = (self._trainer and self._trainer.ckpt_path) or "the checkpoint"
        checkpoint.FORMAT.check(stored, source)
        own = stored[checkpoint.KEY]
        if (optimizer := own["settings"]["optimizer"]) != self._settings.optimizer:
            raise ValueError(f"{source} was fitted with optimizer={optimizer!r}; use the same")
        layer = checkpoint.layer_of(stored, self.problem.graph, source)
        checkpoint.require_same_problem(own["problem"], self.problem, source)
        self._restore(own, layer)
        if not checkpoint.same(self._target, self._own_target(own)):
            self._seconds.pop("reference", None)
            if optimizer == "adam":  # The best so far was the best by another loss.
                stored["state_dict"]["_progress.distance"].fill_(torch.inf)

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: checkpoint.Source,
        map_location: Any = "cpu",
        *,
        strict: bool | None = True,
        weights_only: bool | None = None,
        **overrides: Any,
    ) -> Self:
        """The model in a checkpoint. `overrides` replace arguments, such as `max_updates`.

        The file, which may be an open one, is always read with ``weights_only=True``.
        """
        device = (
            torch.device(map_location) if isinstance(map_location, str | torch.device) else None
        )
        by_the_host = device is not None and precise_dtype(device) != torch.float64
        stored = checkpoint.read(checkpoint_path, "cpu" if by_the_host else map_location)
        own = stored[checkpoint.KEY]
        problem = overrides.pop("problem", None) or checkpoint.unpack(own["problem"])
        layer = checkpoint.layer_of(stored, problem.graph, checkpoint.name_of(checkpoint_path))
        model = cls(problem, layer, **(own["settings"] | {"target": own["target"]} | overrides))
        if "target" not in overrides:
            model._solver = own["target_solver"]
        model.on_load_checkpoint(stored)
        model.load_state_dict(stored["state_dict"], strict is not False)
        return model.to(device) if by_the_host else model

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_fitting": None}

    # Private

    @property
    def _ranks(self) -> Ranks:
        return Ranks(self.global_rank, self.trainer.world_size, self.trainer.strategy.root_device)

    def _defer_signals(self) -> None:
        if self.trainer.world_size > 1:
            signals.defer()

    def _scores(self, wanted: Tensor) -> dict[str, float]:
        """The metrics over the instances in a mask, which all ranks must ask for together."""
        ranks = self._ranks
        rows = self._own_rows(wanted).nonzero()[:, 0]
        rows = rows if self._division else ranks.share(rows)
        target = None if self._target is None else self._target[rows]
        x = moved_to(self._solution(rows).x, torch.device(ranks.device))
        return scores(self._flat_problem(rows), x, target)

    def _remedy(self, tol: float) -> str:
        if not self._progress.finished.all():
            return "The trainer stopped first; let it run on"
        if self._settings.optimizer == "newton":
            return "Raise max_updates or tol, or use solve, which does not go through P"
        target = self._flat_target()
        if target is not None and (own := self._flat_problem().kkt_residual(target).max()) > tol:
            return f"The target's own residual is {own:.1e}; give a better one, or raise tol"
        return "Raise max_updates or tol, or use optimizer='newton'"
