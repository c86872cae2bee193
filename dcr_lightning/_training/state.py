"""The rows that a `DualReconstruction` holds, and the answers that they encode."""

import time
import warnings
from collections.abc import Callable
from dataclasses import asdict
from importlib import import_module
from typing import Any

import lightning
import torch
from torch import Tensor, nn

from dcr_lightning._devices import Portable, moved_to, narrower
from dcr_lightning._graph import Graph
from dcr_lightning._problem import Problem, Quadratic, Solution
from dcr_lightning._problem.inputs import unobserved_nodes
from dcr_lightning._problem.solution import solution_at
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._solver.driver import cross_checked
from dcr_lightning._tensors import outside_transforms, without_autocast
from dcr_lightning._training import checkpoint, history, instances, maps, targets
from dcr_lightning._training.division import Division
from dcr_lightning._training.newton import without_rounding
from dcr_lightning._training.progress import Progress
from dcr_lightning._training.ranks import Ranks
from dcr_lightning._training.settings import Settings
from dcr_lightning._training.strategies import Anchor

Phase1 = Callable[[Graph], PseudoinverseLayer]

_PARAMETERS = "lam", "mu_raw", "c"


class State(Portable, lightning.LightningModule):
    """The parameters, the optimizer's state and the targets, each with a row for an instance.

    From `_divide` to `_unite` they have only this rank's rows. `rows` then counts among those.
    """

    lam: nn.Parameter
    mu_raw: nn.Parameter
    c: nn.Parameter
    pseudoinverse: PseudoinverseLayer
    _division: Division | None = None
    _returning = False

    def __init__(
        self,
        problem: Problem,
        pseudoinverse: PseudoinverseLayer | Phase1,
        target: Any,
        settings: Settings,
    ) -> None:
        super().__init__()
        maps.require_smoothing(problem)
        self.problem, self._settings = instances.detached(problem), settings
        self._history: list[history.Point] = []
        self._seconds: dict[str, float] = {}

        self._phase1: Phase1 | None = None
        if isinstance(pseudoinverse, nn.Module) or not callable(pseudoinverse):
            self._adopt(pseudoinverse)
        else:
            self._phase1 = pseudoinverse
        self._solver, self._target = targets.parse(target, problem)

        flat = self.problem._quadratic.flattened()
        for name, size in maps.parameter_sizes(flat).items():
            setattr(self, name, nn.Parameter(flat.b.new_zeros(*self._parameter_axes, size)))
        self._progress = Progress(flat.b, settings.method(flat.b.dtype).new_state(flat))
        self.to(flat.b.device, flat.b.dtype)

    # Phase 1 and the references

    def _adopt(self, layer: object) -> None:
        if not isinstance(layer, PseudoinverseLayer):
            raise TypeError(
                f"pseudoinverse must be a PseudoinverseLayer, not {type(layer).__name__}; make "
                "one with PseudoinverseLayer.learn or PseudoinverseLayer.exact"
            )
        layer._require_graph(self.problem.graph)
        self.pseudoinverse, self._phase1 = layer, None

    def _prepare(self, ranks: Ranks, *, with_target: bool = True) -> None:
        """Run Phase 1, on the model's device, and solve the references, unless they are at hand."""
        with outside_transforms(), without_autocast(self.lam.device):
            if (phase1 := self._phase1) is not None:
                start, graph = time.perf_counter(), self.problem.graph
                weight = moved_to(graph.edge_weight, self.lam.device)
                there = Graph(graph._topology, weight, graph._names)
                alone = ranks.count == 1
                self._adopt(phase1(there) if alone else ranks.once(lambda: phase1(there).cpu()))
                self.pseudoinverse.to(self.lam)
                self._seconds["phase1"] = time.perf_counter() - start
            ranks.require_same(list(self.pseudoinverse.buffers()), "pseudoinverse")
            if with_target and self._target is None and self._solver is not None:
                import_module("dcr_lightning._reference")  # Slow, and no part of a solver's time.
                start = time.perf_counter()
                self._target = self._references(self._solver, ranks)
                self._seconds["reference"] = time.perf_counter() - start

    def _references(self, solver: str, ranks: Ranks) -> Tensor:
        """Each is solved on one rank only."""
        division = self._division or Division(ranks, instances.count(self.problem), None)
        share = ranks.each(lambda: targets.solve(solver, self.problem, division.mine))
        return share if self._division else division.collected(share)

    # Dividing the rows

    def _divide(self, ranks: Ranks) -> None:
        """Keep only this rank's rows."""
        division = Division(ranks, instances.count(self.problem), self._settings.batch_size)
        self._replace_rows(division.share, (len(division.mine),))
        self._division, self._anchor = division, Anchor()

    def _unite(self, ranks: Ranks) -> None:
        """Give every rank all the rows again, on the host, which may alone have room for them."""
        if (division := self._division) is not None:
            if ranks.count != division.ranks.count:
                raise ValueError(
                    f"a fit on {division.ranks.count} ranks ended early, and each still holds its "
                    "own rows; go on with the same ranks, or load a checkpoint"
                )
            self._replace_rows(division.collected, self._parameter_axes)
            del self._division, self._anchor

    def _replace_rows(self, change: Callable[[Tensor], Tensor], axes: tuple[int, ...]) -> None:
        for name in _PARAMETERS:
            parameter = getattr(self, name)
            rows = change(parameter.detach().flatten(0, -2))
            parameter.grad, parameter.data = None, rows.reshape(*axes, rows.shape[-1])
        for name in list(self._progress._buffers):
            setattr(self._progress, name, change(getattr(self._progress, name)))
        self._target = None if self._target is None else change(self._target)

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """DDP has nothing to average or broadcast, but refuses a module with no parameter left."""
        own = _PARAMETERS if self._division else _PARAMETERS[:-1]
        # Its reducer spells a parameter of the outermost module with a dot in front.
        return [*own, *(f".{name}" for name in own), *(name for name, _ in self.named_buffers())]

    # Storing

    def _record(self, target: Tensor | None) -> dict[str, Any]:
        """What a run has found beside its rows, as tensors and plain values."""
        return {
            "pseudoinverse": self.pseudoinverse._state(),
            "settings": asdict(self._settings),
            "target": target,
            "target_solver": self._solver,
            "history": [list(point) for point in self._history],
            "seconds": dict(self._seconds),
        }

    def _restore(self, record: dict[str, Any], layer: PseudoinverseLayer) -> None:
        self._adopt(layer.to(self.lam))
        self._history = [history.Point(*point) for point in record["history"]]
        self._seconds = dict(record["seconds"])
        if self._solver and self._solver == record["target_solver"]:
            self._target = self._own_target(record)

    def _own_target(self, record: dict[str, Any]) -> Tensor | None:
        return None if record["target"] is None else self._own_rows(record["target"])

    def _save_to_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        super()._save_to_state_dict(state, prefix, *args)
        if self._returning:  # The `state_dict` is all that a spawned rank hands back.
            state[prefix + checkpoint.KEY] = self._record(self._target)

    def _collect_into(self, state: dict[str, Tensor]) -> Tensor | None:
        """Put all ranks' rows in rank 0's `state_dict`, and return the targets that go with it."""
        if (division := self._division) is None:
            return self._target
        keep = division.ranks.rank == 0
        for key in self._row_keys:
            state[key] = division.collected(state[key], keep=keep)
            if keep and key in _PARAMETERS:
                state[key] = state[key].unflatten(0, self._parameter_axes)
        return None if self._target is None else division.collected(self._target, keep=keep)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *args: Any) -> None:
        if (record := state.pop(prefix + checkpoint.KEY, None)) is not None:
            self._restore(record, PseudoinverseLayer._from_state(record["pseudoinverse"]))
        inner = f"{prefix}pseudoinverse."
        buffers = {key.removeprefix(inner): state[key] for key in state if key.startswith(inner)}
        if self._phase1 is not None and buffers:
            layer = PseudoinverseLayer._from_buffers(buffers, self.problem.graph.num_nodes)
            self._adopt(layer.to(self.lam))
        if (division := self._division) is not None:
            for key in (key for key in self._row_keys if prefix + key in state):
                rows = state[prefix + key].flatten(0, -2 if key in _PARAMETERS else 0)
                if len(rows) == division.instances:
                    state[prefix + key] = division.share(rows)
        super()._load_from_state_dict(state, prefix, *args)

    # Reading the rows

    @property
    def _parameter_axes(self) -> tuple[int, ...]:
        return self.problem.batch_shape or (1,)

    @property
    def _row_keys(self) -> list[str]:
        return [*_PARAMETERS, *(f"_progress.{name}" for name in self._progress._buffers)]

    @property
    def _result_dtype(self) -> torch.dtype:
        return narrower(self.problem._dtype, self.lam.dtype)

    def _rows(self) -> dict[str, Tensor]:
        """The parameters and the optimizer's state, each with one batch axis."""
        rows = {name: getattr(self, name).detach().flatten(0, -2) for name in _PARAMETERS}
        return rows | dict(self._progress.named_buffers())

    def _own_rows(self, whole: Tensor) -> Tensor:
        return whole if self._division is None else self._division.share(whole)

    def _flat_problem(self, rows: Tensor | slice = slice(None)) -> Problem:
        chosen = rows if self._division is None else self._division.mine[rows]
        return self._here(instances.select(self.problem, chosen))

    def _here(self, problem: Problem) -> Problem:
        return instances.moved(problem, self.lam.device, self.lam.dtype)

    def _flat_target(self) -> Tensor | None:
        return None if self._target is None else self._target.to(self.lam)

    def _decoded(self, quadratic: Quadratic, rows: Tensor | slice) -> Tensor:
        state = {name: tensor[rows] for name, tensor in self._rows().items()}
        with torch.no_grad(), without_autocast(self.lam.device):
            x = maps.primal(quadratic, self.pseudoinverse, *(state[name] for name in _PARAMETERS))
            if (unobserved := unobserved_nodes(quadratic)) is not None:
                x = x.masked_fill(unobserved, 0)
            if "x" in state:
                x = without_rounding(quadratic, x, state["x"])
        return x.clamp(min=0)

    def _solution(self, rows: Tensor | slice = slice(None)) -> Solution:
        self._prepare(Ranks(), with_target=False)
        quadratic = self._flat_problem(rows)._quadratic
        x, updates = self._decoded(quadratic, rows), self._progress.updates[rows].clone()
        return self._judged(quadratic, x, updates)

    def _judged(self, quadratic: Quadratic, x: Tensor, updates: Tensor) -> Solution:
        dtype, settings = self._result_dtype, self._settings
        with without_autocast(x.device):
            tol = settings.tolerance(dtype)
            solution = solution_at(quadratic, x.to(dtype), tol, updates, settings.optimizer)
            return cross_checked(quadratic, solution, tol)

    def _padded(self, *shares: Tensor) -> tuple[Tensor, ...]:
        """Rows for all the instances, with no word to the other ranks, which may not be asking."""
        if (division := self._division) is None:
            return shares
        warnings.warn(
            f"until the fit ends, rank {division.ranks.rank} holds {len(division.mine)} of the "
            f"{division.instances} instances, and has zeros for the others; validate to score all",
            stacklevel=3,
        )
        return tuple(map(division.padded, shares))
