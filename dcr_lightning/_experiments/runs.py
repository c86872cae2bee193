"""Running and timing a method."""

import logging
import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import islice
from typing import Any, NamedTuple, TypeVar

import lightning
import numpy as np
from torch import Tensor

from dcr_lightning._experiments.baselines import Iterates
from dcr_lightning._problem import Problem
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._training import DualReconstruction, reconstruct

Result = TypeVar("Result")

_REPEATS, _REPEAT_SECONDS = 3, 1.0
_MAX_ITERATIONS = 30_000  # The budget of the paper's own Phase 2.
_SPACING = 1.03  # Scoring an iterate costs as much as making it, so later ones are sampled.


class Iterate(NamedTuple):
    number: int
    seconds: float
    x: np.ndarray
    stationarity: float


def timed(run: Callable[[], Result]) -> tuple[Result, float]:
    """The result and the seconds of the fastest of three runs; of one, if it takes a second."""
    results: list[tuple[Result, float]] = []
    for _ in range(_REPEATS):
        start = time.perf_counter()
        result = run()
        results.append((result, time.perf_counter() - start))
        if results[-1][1] > _REPEAT_SECONDS:
            break
    return min(results, key=lambda pair: pair[1])


def follow(iterates: Iterates, tol: float, budget: int = _MAX_ITERATIONS) -> list[Iterate]:
    """Some iterates of a baseline, up to the first whose stationarity is within `tol`."""
    kept, due, start = [], 1, time.perf_counter()
    for number, (x, stationarity) in enumerate(islice(iterates, budget), 1):
        if number >= due or stationarity <= tol or number == budget:
            kept.append(Iterate(number, time.perf_counter() - start, x, stationarity))
            due = math.floor(number * _SPACING) + 1
        if stationarity <= tol:
            break
    return kept


def fitted(problem: Problem, layer: PseudoinverseLayer, **settings: Any) -> DualReconstruction:
    """Phase 2 on the CPU, under a Trainer that shows and writes nothing."""
    model = DualReconstruction(problem, layer, **settings)
    with _quiet():
        lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=-1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        ).fit(model)
    return model


def last_iterate(model: DualReconstruction) -> Tensor:
    """The x where Adam stopped. The model's parameters hold its best iterate instead."""
    sizes = [parameter.shape[-1] for parameter in (model.lam, model.mu_raw, model.c)]
    parts = model._progress.get_buffer("iterate")[0].split(sizes)
    return reconstruct(model.problem, model.pseudoinverse, *parts).clamp(min=0)


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            warnings.filterwarnings("ignore", ".* missed the tolerance")  # The tables say so.
            yield
    except SystemExit:  # How Lightning reports Ctrl-C.
        raise KeyboardInterrupt from None
    finally:
        logger.setLevel(level)
