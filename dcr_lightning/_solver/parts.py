"""A large batch, as several that each fit the cache and use the memory of the one before.

Time is then linear in the size of the batch, and only the inputs and the results grow with it.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise

import torch
from torch import Tensor

from dcr_lightning._linalg.compiled import runs_compiled
from dcr_lightning._linalg.lanes import WIDTH, whole_runs
from dcr_lightning._linalg.memory import more_rows
from dcr_lightning._linalg.pages import LENT, reusing_pages
from dcr_lightning._problem import Quadratic, Solution
from dcr_lightning._problem.design import Dense
from dcr_lightning._solver import costs
from dcr_lightning._sparse import Multiplier

_SHARING = 32
"""The instances that repay the levels or the sparse factor that they share."""
_SHARING_DENSE = 4
"""The same for a dense H, for each row or column of A."""


def parts_of(quadratic: Quadratic) -> list[slice]:
    """For a flattened problem. Off the CPU, one wide batch is better."""
    count, side = len(quadratic.b), max(quadratic.design.shape)
    size = max(WIDTH * math.ceil(LENT / max(side, 1) / WIDTH), _SHARING)
    if count < 2 * size or not runs_compiled(quadratic.b):
        return [slice(0, count)]
    dense = isinstance(quadratic.design, Dense) or costs.dense(quadratic) < math.inf
    if dense and quadratic.shares_gram and not costs.is_local(quadratic):
        size = max(size, _SHARING_DENSE * side)
    return [slice(*ends) for ends in pairwise(whole_runs(count, max(count // size, 1)))]


def joined(parts: Sequence[slice], solutions: Iterator[Solution]) -> Solution:
    """Each of the `solutions` is let go before the next is asked for."""
    if len(parts) == 1:
        return next(solutions)
    whole: dict[str, Tensor] = {}
    methods = []
    for rows in parts:
        fields = dict(vars(next(solutions)))
        methods += fields.pop("method").split("+")
        whole = whole or {name: more_rows(v, parts[-1].stop) for name, v in fields.items()}
        for name, result in whole.items():
            result[rows] = fields.pop(name)
    ran = dict.fromkeys(name for name in methods if name != "none")
    return Solution(**whole, method="+".join(ran) or "none")


def through(parts: Sequence[slice], functions: Sequence[Multiplier], v: Tensor) -> Tensor:
    """A function for each part, on a v of the whole."""
    with reusing_pages(shared=True):
        images = [function(v[rows]) for rows, function in zip(parts, functions, strict=True)]
    return images[0] if len(images) == 1 else torch.cat(images)
