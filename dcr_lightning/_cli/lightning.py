"""`train.py`: both phases from a configuration file, through LightningCLI."""

import atexit
import logging
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, Literal

from jsonargparse import Namespace
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import (
    LightningArgumentParser,
    LightningCLI,
    SaveConfigCallback,
    instantiate_class,
)
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.utilities.exceptions import SIGTERMException

from dcr_lightning._cli import _OUT_OF_MEMORY, _plain_warnings, run_paths
from dcr_lightning._graph import Graph
from dcr_lightning._io.atomic import atomic_path
from dcr_lightning._problem import ConvergenceError, Problem
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._report import files
from dcr_lightning._report.callbacks import LastCheckpoint, Predictions, Report
from dcr_lightning._report.progress import Progress
from dcr_lightning._training import DualReconstruction, checkpoint
from dcr_lightning._training.data import ProblemData
from dcr_lightning._training.ranks import RankError, leave_group

_TRAINER_DEFAULTS = {"default_root_dir": "runs", "devices": 1, "logger": False, "max_epochs": -1}
# None of these is the user's to act on.
_NOISE = (
    "LightningCLI's args parameter",
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",
    "The number of training batches",
)


def run(args: list[str] | None = None) -> None:
    """Run fit, validate, test or predict, as `args` or else the command line says."""
    atexit.register(leave_group)  # Lightning does this for NCCL alone.
    with _plain_messages():
        try:
            _CLI(args)
        except (ValueError, OSError, MemoryError, ConvergenceError, RankError) as error:
            sys.exit(f"error: {error}")
        except RuntimeError as error:
            if _OUT_OF_MEMORY.search(str(error)):
                sys.exit("error: there is not enough memory for this problem")
            if "/gloo/" in str(error):  # From one of Lightning's own messages.
                sys.exit(f"error: lost touch with another rank: {error}")
            raise
        except SIGTERMException:  # Its own status is 0.
            _stop("terminated", signal.SIGTERM)
        except (KeyboardInterrupt, SystemExit) as error:  # Lightning turns the one into the other.
            if not any(isinstance(e, KeyboardInterrupt) for e in (error, error.__context__)):
                raise
            _stop("interrupted", signal.SIGINT)


def _stop(how: str, number: int) -> None:
    print(f"{how}; a fit goes on from its last checkpoint with --ckpt_path last", file=sys.stderr)
    sys.exit(128 + number)


class _CLI(LightningCLI):
    """Laplacian-regularized nonnegative least squares, by both phases of DCR."""

    def __init__(self, args: list[str] | None) -> None:
        self._asked = (sys.argv[1:] if args is None else args)[:1]
        super().__init__(
            save_config_callback=_SaveConfig,
            save_config_kwargs={"save_to_log_dir": False},
            seed_everything_default=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_kwargs={"description": self.__doc__},
            args=args,
        )

    def subcommands(self) -> dict[str, set[str]]:  # type: ignore[override]
        """Only the one that was asked for, as each parser takes a while to build."""
        known = super().subcommands()
        return {name: known[name] for name in self._asked if name in known} or known

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})
        parser.add_lightning_class_args(ProblemData, "data", subclass_mode=True, required=False)
        parser.add_method_arguments(PseudoinverseLayer, "learn", "phase1", skip={"graph"})
        parser.add_argument(
            "--phase1.method",
            type=Literal["learn", "exact"],
            default="learn",
            help="Learn the pseudoinverse, with the other settings of phase1, or compute it.",
        )
        parser.add_argument(
            "--phase1.load", type=str | None, help="A saved layer, to use in place of Phase 1."
        )
        parser.add_class_arguments(
            DualReconstruction,
            "model",
            skip={"problem", "pseudoinverse", "target"},
            instantiate=False,
        )
        parser.add_argument(
            "--model.target",
            type=str | None,
            help="The reference solutions: cvxpylayers, osqp, scs, or a file of them.",
        )
        parser.add_argument(
            "--checkpoint_seconds",
            type=float,
            default=30.0,
            help=f"The time between updates of {files.CHECKPOINT}. It is also written at the end.",
        )

    def _parse_ckpt_path(self) -> None:
        """Our checkpoints have no hyperparameters for LightningCLI to read."""

    def before_instantiate_classes(self) -> None:
        config = self._own(self.config)
        run_paths.locate_data(config)
        root = run_paths.folder(config.trainer)
        files.require_apart(str(self.subcommand), root, run_paths.inputs(config, root))
        if TorchElasticEnvironment.detect():  # Or each process would do all the work, alone.
            local, world = (int(os.environ[key]) for key in ("LOCAL_WORLD_SIZE", "WORLD_SIZE"))
            if config.trainer.devices in (1, "auto"):
                config.trainer.devices = local
            if config.trainer.num_nodes == 1:
                config.trainer.num_nodes = world // local
        self._may_start_afresh = config.ckpt_path == "last" and self.subcommand == "fit"
        if config.ckpt_path == "last":
            config.ckpt_path = str(root / files.CHECKPOINT)

    def instantiate_classes(self) -> None:
        # The parser would bury the message about a bad file in one about the types it has tried.
        rest = self.config.clone()
        data = self._own(rest).pop("data", None)
        self.config_init = self.parser.instantiate(rest)
        config = self._own(self.config_init)
        config.phase1 = self._own(self.config).phase1  # As parsed, not bound to `learn`.
        config.data = data and instantiate_class((), data.as_dict())
        self.datamodule, self.model = config.get("data"), _model(str(self.subcommand), config)
        if self.subcommand == "predict":
            config.ckpt_path, config.return_predictions = None, False
        elif self.subcommand != "fit":
            config.verbose = False  # The report has a table of its own.
        elif config.trainer.limit_val_batches is None:
            config.trainer.limit_val_batches = 0  # The report scores the result.
        summary = bool(config.trainer.enable_model_summary)
        callbacks = _callbacks(str(self.subcommand), config)
        self.trainer = self.instantiate_trainer(callbacks=callbacks, enable_model_summary=summary)
        if self._may_start_afresh and not run_paths.exists_for_rank_0(
            Path(config.ckpt_path), self.trainer
        ):
            config.ckpt_path = self._own(self.config).ckpt_path = None

    def _own(self, config: Namespace) -> Namespace:
        return config[str(self.subcommand)]


class _SaveConfig(SaveConfigCallback):
    """Keeps the settings of a `fit` beside its results, once it has any."""

    def setup(self, trainer: Trainer, model: Any, stage: str) -> None:
        """Nothing yet: a run that is refused leaves the last one's settings in place."""

    def on_train_start(self, trainer: Trainer, model: Any) -> None:
        model._ranks.once(lambda: self.save_config(trainer, model, "fit"))

    def save_config(self, trainer: Trainer, model: Any, stage: str) -> None:
        with atomic_path(Path(trainer.default_root_dir, files.CONFIG)) as temporary:
            temporary.write_text(self.parser.dump(self.config, skip_unset=False), "utf-8")


def _model(command: str, config: Namespace) -> DualReconstruction:
    data, settings = config.get("data"), config.model.as_dict()
    if data is None:
        if command in ("fit", "predict") or config.ckpt_path is None:
            raise ValueError(f"{command} has no data; give --config, such as configs/files.yaml")
        target = {} if settings["target"] is None else {"target": settings["target"]}
        return DualReconstruction.load_from_checkpoint(config.ckpt_path, **target)
    phase1 = _phase1(config.phase1.as_dict())
    if command != "predict":
        return DualReconstruction(data.problem, phase1, **settings)
    # The model is only the shell of the solve, so the first rows will do as its problem.
    problem = next(data._chunks()).problem
    if config.ckpt_path is not None:
        phase1 = partial(_stored_layer, config.ckpt_path, problem)
    return DualReconstruction(problem, phase1, **settings | {"target": None})


def _phase1(settings: dict[str, Any]) -> Callable[[Graph], PseudoinverseLayer]:
    method, path = settings.pop("method"), settings.pop("load")
    if path is not None:
        return partial(PseudoinverseLayer.load, path)
    if method == "exact":
        return PseudoinverseLayer.exact
    return partial(PseudoinverseLayer.learn, **settings)


def _stored_layer(path: str, problem: Problem, graph: Graph) -> PseudoinverseLayer:
    stored = checkpoint.read(path)
    layer = checkpoint.layer_of(stored, graph, path)
    for name in ("alpha", "l1"):
        fitted, given = stored[checkpoint.KEY]["problem"][name], getattr(problem._quadratic, name)
        if fitted.numel() == 1 and not checkpoint.same(fitted, given):
            warnings.warn(
                f"predict uses data.{name} = {given.item():g}, though {path} was fitted with "
                f"{fitted.item():g}",
                stacklevel=1,
            )
    return layer


def _callbacks(command: str, config: Namespace) -> list[Callback]:
    trainer, data = config.trainer, config.get("data")
    given = trainer.callbacks or []
    callbacks = [*given] if isinstance(given, list) else [given]
    callbacks.append(
        Predictions(data) if command == "predict" else Report(data, config.phase1.load)
    )
    if trainer.enable_checkpointing is not False and not trainer.fast_dev_run:
        callbacks.append(LastCheckpoint(config.checkpoint_seconds))
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if trainer.enable_progress_bar is not False and not has_bar:
        callbacks.append(Progress())
    return callbacks


@contextmanager
def _plain_messages() -> Iterator[None]:
    """A warning is one line, and Lightning keeps its tips and its list of devices to itself."""
    loggers = [logging.getLogger(f"lightning.{name}") for name in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    with _plain_warnings():
        for message in _NOISE:
            warnings.filterwarnings("ignore", message)
        try:
            for logger in loggers:
                logger.setLevel(logging.WARNING)
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
