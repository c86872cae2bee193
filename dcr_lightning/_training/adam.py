"""Adam on (λ, μ̃, c), with a step count and a best iterate for each instance.

`torch.optim.Adam` has one count for all rows, and its momentum moves rows that are not in the
batch. The gradients are written out, which spares autograd's overhead on each small update.

At a constant rate Adam turns unstable once its second moments have decayed. On a target it runs
so, as published. On the envelope it divides by their peak (AMSGrad), and then it settles.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from dcr_lightning._problem import Quadratic
from dcr_lightning._pseudoinverse import PseudoinverseLayer
from dcr_lightning._training.blocks import Block, Observer
from dcr_lightning._training.maps import BETA, envelope_step, parameter_sizes, primal
from dcr_lightning._training.offset import best_offset

_DECAYS, _EPSILON = (0.9, 0.999), 1e-8  # torch's defaults
_CHECK_EVERY = 50
_MAX_DENSE_NODES = 256


@dataclass(frozen=True)
class Adam:
    """The parameters hold the best iterate so far; the moving one is part of the state."""

    lr: float
    tol: float
    max_updates: int
    updates_per_step: int

    @staticmethod
    def new_state(quadratic: Quadratic) -> dict[str, Tensor]:
        shape = len(quadratic.b), sum(parameter_sizes(quadratic).values())
        names = "iterate", "mean", "square", "peak"
        state = {name: quadratic.b.new_zeros(shape) for name in names}
        return state | {"distance": quadratic.b.new_zeros(shape[:1])}

    def finished(self, updates: Tensor, residual: Tensor) -> Tensor:
        return (residual <= self.tol) | (updates >= self.max_updates)

    def step(self, block: Block, rows: Tensor, observe: Observer) -> None:
        """Give each of the `rows` `updates_per_step` updates, or as many as it needs."""
        state, quadratic = block.state, block.quadratic
        step = envelope_step(quadratic) if block.target is None else None
        pseudoinverse = bare_product(block.pseudoinverse)
        goal = (state["updates"] + self.updates_per_step).clamp(max=self.max_updates)
        while True:
            due = (goal - state["updates"]).clamp(max=_CHECK_EVERY) * (rows & ~state["finished"])
            count = int(due.max())  # The one wait for the device in so many updates.
            if count <= 0:
                return
            new = self.updated(block, pseudoinverse, count, step)
            x = new.pop("x")
            residual = quadratic.kkt_residual(x)
            finished = self.finished(new["updates"], residual)
            block.write(due == count, **new, residual=residual, finished=finished)
            observe(due == count, new["updates"], x, residual)

    def updated(
        self,
        block: Block,
        pseudoinverse: Callable[[Tensor], Tensor],
        count: int,
        step: Tensor | None,
    ) -> dict[str, Tensor]:
        """The state of the whole block after `count` updates, and the x of its best iterates."""
        state, quadratic = block.state, block.quadratic
        sizes = parameter_sizes(quadratic)
        best, lowest = torch.cat([state[name] for name in sizes], -1), state["distance"][:, None]
        iterate = torch.where(state["updates"][:, None] == 0, best, state["iterate"])
        mean, square, peak = state["mean"].clone(), state["square"].clone(), state["peak"]
        lam, mu_raw, c = iterate.split(list(sizes.values()), -1)

        # lr m̂ / (√v̂ + ε), with both bias corrections moved into two factors for each row.
        counts = state["updates"] + torch.arange(1, count + 1, device=best.device)[:, None]
        first, second = (1 - decay ** counts[..., None].to(best.dtype) for decay in _DECAYS)
        rates, floors = self.lr * second.sqrt() / first, _EPSILON * second.sqrt()

        for rate, floor in zip(rates, floors, strict=True):
            x = primal(quadratic, pseudoinverse, lam, mu_raw, c)
            if step is None:  # ‖x − target‖²
                assert block.target is not None
                move = x - block.target
                slope = 2 * move
            else:  # The envelope, whose gradient is (I/t − H) min(x, t∇f).
                move = torch.minimum(x, step * quadratic.gradient(x))
                slope = move / step - quadratic.product(move)
            distance = vector_norm(move, dim=-1, keepdim=True)
            better = distance < lowest
            best, lowest = torch.where(better, iterate, best), torch.where(better, distance, lowest)

            pulled = pseudoinverse(slope) / quadratic.alpha  # P is symmetric.
            parts = (
                -quadratic.design.apply(pulled),
                pulled * torch.sigmoid(BETA * mu_raw),
                quadratic.topology.component_sums(slope),
            )
            gradient = torch.cat(parts, -1)
            mean.lerp_(gradient, 1 - _DECAYS[0])
            square.lerp_(gradient.square_(), 1 - _DECAYS[1])
            peak = square if step is None else torch.maximum(peak, square)
            iterate.addcdiv_(mean * rate, peak.sqrt().add_(floor), value=-1)

        lam, mu_raw, c = best.split(list(sizes.values()), -1)
        x = primal(quadratic, pseudoinverse, lam, mu_raw, c)
        if block.target is not None:
            shift = best_offset(quadratic.topology, x, block.target)
            x, c = x + quadratic.topology.spread(shift), c + shift
        return {
            "x": x.clamp(min=0),
            "lam": lam,
            "mu_raw": mu_raw,
            "c": c,
            "iterate": iterate,
            "mean": mean,
            "square": square,
            "peak": peak,
            "distance": lowest[:, 0],
            "updates": state["updates"] + count,
        }


def bare_product(layer: PseudoinverseLayer) -> Callable[[Tensor], Tensor]:
    """v ↦ Pv without the layer's checks. A small P is fastest as one matrix, however it is held."""
    form = layer._form()
    if form.topology.num_nodes > _MAX_DENSE_NODES:
        return form.apply
    matrix = form.dense()
    return lambda v: v @ matrix
