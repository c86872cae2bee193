"""The convex-concave procedure of the paper's Algorithm 1."""

from dataclasses import dataclass

from torch import Tensor
from tqdm.auto import tqdm

from dcr_lightning._pseudoinverse.regularizers import Regularizer
from dcr_lightning._pseudoinverse.scatter import Scatter


def published_budget(d: int) -> int:
    """The paper's number of iterations."""
    return min(3000, 500 + 2 * d)


@dataclass(frozen=True)
class Procedure:
    """Tyler's iteration with a regularizer of weight γ, shrinkage ρ and a safeguard ε."""

    regularizer: Regularizer
    gamma: float
    rho: float
    eps: float

    def objective(self, scatter: Scatter) -> float:
        """J = a log det Σ + (d/K) Σₖ log(yₖᵀΣ⁻¹yₖ) + γ R."""
        a = self.regularizer.log_det_weight(self.gamma, scatter.d)
        value = a * scatter.log_det() + scatter.d * scatter.distances.log().mean().item()
        return value + self.gamma * self.regularizer.value(scatter) if self.gamma else value

    def step(self, scatter: Scatter) -> tuple[Scatter, float]:
        """The next Σ, and how far it moved.

        F = ((d/K) Σₖ yₖyₖᵀ / (yₖᵀΣ⁻¹yₖ + ε) + γ ∇R) / a minimises J with its concave part
        linearised. The next Σ is (1 − ρ) F + ρI, scaled to trace d.
        """
        kept = (1 - self.rho) / self.regularizer.log_det_weight(self.gamma, scatter.d)
        weights = kept * scatter.d / len(scatter.probes) / (scatter.distances + self.eps)
        gradient = self.regularizer.gradient(scatter) if self.gamma else {}
        powers = {power: kept * self.gamma * size for power, size in gradient.items()}
        powers[0] = powers.get(0, 0.0) + self.rho
        return scatter.combination(weights, powers)

    def run(
        self, coordinates: Tensor, d: int, max_iter: int, tol: float, progress: bool = False
    ) -> tuple[Scatter, list[float]]:
        """Iterate from Σ = I until Σ moves by `tol` or less. Returns Σ, and J at each iterate."""
        scatter = Scatter.identity(coordinates, d)
        history = [self.objective(scatter)]
        hidden = None if progress else True  # None: hidden unless there is a terminal.
        with tqdm(desc="Phase 1", total=max_iter, delay=2, leave=False, disable=hidden) as bar:
            for _ in range(max_iter):
                scatter, change = self.step(scatter)
                history.append(self.objective(scatter))
                if not change > tol:
                    break
                bar.set_postfix_str(f"step {change:.0e}, stops at {tol:.0e}", refresh=False)
                bar.update()
        return scatter, history
