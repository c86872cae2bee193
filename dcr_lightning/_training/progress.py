"""How far each instance has come."""

import warnings

import torch
from torch import Tensor, nn

from dcr_lightning._problem import Solution


class Progress(nn.Module):
    """The optimizer's state, a row for each instance. As buffers, it goes where the model goes."""

    updates: Tensor
    finished: Tensor
    residual: Tensor
    """The KKT residual of the parameters when they were last written; inf if they never were."""

    def __init__(self, like: Tensor, state: dict[str, Tensor]) -> None:
        super().__init__()
        self.register_buffer("updates", like.new_empty(len(like), dtype=torch.long))
        self.register_buffer("finished", like.new_empty(len(like), dtype=torch.bool))
        self.register_buffer("residual", like.new_empty(len(like)))
        for name, tensor in state.items():
            self.register_buffer(name, tensor)
        self.restart(torch.ones_like(self.finished))

    def restart(self, rows: Tensor) -> None:
        """Forget the past of the `rows`, a mask. They go on from their parameters."""
        for name, tensor in self.named_buffers():
            start = torch.inf if name in ("residual", "distance") else 0
            tensor.masked_fill_(rows if tensor.ndim == 1 else rows[:, None], start)


def warn_missed(solution: Solution, tol: float, remedy: str) -> None:
    """Say how many instances of a flat `solution` missed `tol`, and by how much."""
    worst = int(solution.kkt_residual.argmax())
    warnings.warn(
        f"{int((~solution.converged).sum())} of {len(solution.x)} instances missed the tolerance "
        f"{tol:.0e}: instance {worst} has a KKT residual of {solution.kkt_residual[worst]:.1e} "
        f"after {solution.iterations[worst]} updates. {remedy}",
        RuntimeWarning,
        stacklevel=2,
    )
