"""Masked arrays and pandas objects as arguments.

A public function takes them through a decorator, which knows from an argument's name what its
axes run over. Along each axis the first argument with labels sets the order, the graph before
all, and the others are put in that order. A mask, or a label that the data lack, becomes a weight
of 0. The function itself sees plain arrays.
"""

import inspect
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
from torch import Tensor

from dcr_lightning._graph.names import is_numbering, label_keys, pandas_types
from dcr_lightning._io.source import listed
from dcr_lightning._problem.solution import ConvergenceError, Solution
from dcr_lightning._problem.table import Labels
from dcr_lightning._tensors import Array, as_real

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")

_LIKE_X = ("x", "x0", "lower", "upper", "ridge", "prior")


@dataclass(frozen=True)
class _Axes:
    """The last axes of each argument, for a function whose observations are the argument `data`."""

    data: str
    of: Mapping[str, tuple[str, ...]]

    def __call__(self, function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
        signature = inspect.signature(function)
        parameters = list(signature.parameters)
        owner = "graph" if "graph" in parameters else "self"
        at = parameters.index(owner)

        @wraps(function)
        def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
            graph = args[at] if at < len(args) else kwargs.get(owner)
            if owner == "self":  # A Problem has a graph.
                graph = vars(graph).get("graph", graph)
            nodes = getattr(graph, "_names", None)
            labels = {"node": nodes} if nodes else {}
            if _has_labels_or_masks((*args, *kwargs.values())):
                bound = signature.bind(*args, **kwargs)
                bound.apply_defaults()
                labels = self._make_plain(bound.arguments, graph)
                args, kwargs = bound.args, bound.kwargs  # type: ignore[assignment]
            try:
                return self._labelled(function(*args, **kwargs), labels)
            except ConvergenceError as error:
                self._labelled(error.solution, labels)
                raise

        return call

    def _labelled(self, result: _Result, labels: Mapping[str, Any]) -> _Result:
        if isinstance(result, Solution) and (labels or self.of["x"][-1] != "node"):
            object.__setattr__(result, "_labels", Labels(self.of["x"], labels))
        return result

    def _make_plain(self, arguments: dict[str, Any], graph: object) -> dict[str, Any]:
        """Replace the arguments by plain arrays in one order, and return each axis's labels."""
        same = {"row": "node"} if arguments.get("A") is None else {}
        orders: dict[str, _Order] = {}
        if hasattr(graph, "_names"):
            orders["node"] = _Order("the graph", graph._names)
        moves: dict[str, list[np.ndarray | None]] = {}
        for name, axes in self.of.items():
            value = _stacked(arguments.get(name))
            if isinstance(value, pandas_types()) and value.ndim <= len(axes):
                moves[name] = []
                for axis, index in zip(axes[-value.ndim :], value.axes, strict=True):
                    order = orders.setdefault(same.get(axis, axis), _Order(name, index))
                    partial = name == self.data and "weights" in arguments and axis != "instance"
                    moves[name].append(order.places(name, index, partial))
                value = _moved(as_real(value, name), moves[name])
            if value is not None:
                arguments[name] = value
        if "weights" in arguments:
            self._weigh(arguments, moves.get(self.data, []), "weights" in moves)
        return {axis: order.labels for axis, order in orders.items() if order.labels is not None}

    def _weigh(
        self, arguments: dict[str, Any], moves: list[np.ndarray | None], labelled: bool
    ) -> None:
        """Give what is masked or absent a weight of 0. Weights without labels follow the data."""
        data, weights, seen = arguments[self.data], arguments["weights"], None
        if isinstance(weights, np.ma.MaskedArray):
            weights = weights.filled(0)
        if weights is not None and not labelled and moves:
            weights = _moved(as_real(weights, "weights"), moves)
        if isinstance(data, np.ma.MaskedArray):
            seen = torch.as_tensor(~np.ma.getmaskarray(data)) if np.ma.is_masked(data) else None
            arguments[self.data] = data.filled(0)
        elif any(places is not None and (places < 0).any() for places in moves):
            seen = torch.ones(data.shape, dtype=torch.bool)
            for axis, places in enumerate(moves):
                if places is not None:
                    seen.movedim(axis, 0)[torch.from_numpy(places < 0)] = False
        if seen is not None:
            weights = as_real(1.0 if weights is None else weights, "weights")
            try:
                weights = weights * seen.to(weights.device)
            except RuntimeError:
                raise ValueError(
                    f"weights has shape {tuple(weights.shape)}, which does not broadcast against "
                    f"that of {self.data}, {tuple(seen.shape)}"
                ) from None
        arguments["weights"] = weights


labelled_vectors = _Axes(
    "b",
    {
        "A": ("row", "node"),
        **dict.fromkeys(("b", "weights"), ("instance", "row")),
        **dict.fromkeys(_LIKE_X, ("instance", "node")),
        **dict.fromkeys(("alpha", "l1"), ("instance",)),
        "penalty": ("difference", "node"),
    },
)
"""Decorates a function or a method with the arguments of `solve`."""

labelled_matrices = _Axes(
    "Y",
    {
        "E": ("band", "component"),
        **dict.fromkeys(("Y", "weights"), ("node", "band")),
        **dict.fromkeys(_LIKE_X, ("node", "component")),
        "penalty": ("difference", "node"),
    },
)
"""Decorates one with the arguments of `unmix`."""


@dataclass
class _Order:
    """The `labels` that the argument `owner` gave an axis; None for a graph without names."""

    owner: str
    labels: Any

    def places(self, name: str, index: Any, partial: bool) -> np.ndarray | None:
        """The place in `index` of each label, or −1 if `partial`. None means by position."""
        if index is self.labels:
            return None
        given = label_keys(index)
        if self.labels is None:
            if not is_numbering(given) and set(given) == set(map(str, range(len(given)))):
                warnings.warn(
                    f"the graph has no names, so {name} is matched by position, though its labels "
                    f"are the nodes' numbers in another order; pass {name}.sort_index() to match "
                    f"by number, or {name}.to_numpy() to keep this",
                    stacklevel=4,
                )
            self.owner, self.labels = name, index
            return None
        wanted = label_keys(self.labels)
        known, present = set(wanted), set(given)
        if known != present and is_numbering(given):
            return None
        if known != present and is_numbering(wanted) and len(given) == len(wanted):
            self.owner, self.labels = name, index  # The first labels that say something.
            return None
        if len(given) == 1 and not partial and not known & present:
            return None  # It broadcasts.
        places = None
        if given != wanted:
            self._require_match(name, given, wanted, partial)
            place = {key: i for i, key in enumerate(given)}
            places = np.array([place.get(key, -1) for key in wanted])
        if isinstance(self.labels, tuple) and known == present:  # A graph's names are only text.
            self.labels = index if places is None else index[places]
        return places

    def _require_match(self, name: str, given: list[str], wanted: list[str], partial: bool) -> None:
        remedy = f"or pass {name}.to_numpy() to match by position"
        for owner, keys in (name, given), (self.owner, wanted):
            if len(set(keys)) < len(keys):
                key = Counter(keys).most_common(1)[0][0]
                raise ValueError(f"{owner} has the label {key!r} twice; rename one, {remedy}")
        if unknown := sorted(set(given) - set(wanted)):
            raise ValueError(
                f"{name} has labels that {self.owner} lacks: {listed(unknown)}, where "
                f"{self.owner} has {listed(wanted)}; rename or drop them, {remedy}"
            )
        if len(given) < len(wanted) and not partial:
            absent = listed(sorted(set(wanted) - set(given)))
            raise ValueError(f"{name} lacks labels that {self.owner} has: {absent}; add them")


def _has_labels_or_masks(values: Sequence[object]) -> bool:
    kinds = (np.ma.MaskedArray, *pandas_types())
    for value in values:
        if value is None or type(value) in (Tensor, float, np.ndarray):
            continue
        if isinstance(value, kinds) or (
            isinstance(value, list | tuple) and not set(map(type, value)).isdisjoint(kinds)
        ):
            return True
    return False


def _stacked(value: Array) -> Array:
    """A list of masked arrays as one, and a list of Series as a DataFrame."""
    if not isinstance(value, list | tuple) or not value:
        return value
    if any(isinstance(item, np.ma.MaskedArray) for item in value):
        return np.ma.stack(value)
    if all(isinstance(item, pandas_types()[:1]) for item in value):
        return pandas_types()[1](list(value))
    return value


def _moved(values: Tensor, moves: Sequence[np.ndarray | None]) -> Tensor:
    """`values` with the last axes in a new order, and 0 at −1. An axis that broadcasts stays."""
    for axis, places in enumerate(moves, -len(moves)):
        if places is not None and values.ndim >= -axis and values.shape[axis] == places.max() + 1:
            padded = torch.cat([values, torch.zeros_like(values.narrow(axis, 0, 1))], axis)
            index = torch.from_numpy(places % padded.shape[axis]).to(values.device)
            values = padded.index_select(axis, index)
    return values
