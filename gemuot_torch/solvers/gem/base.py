"""The gradient extrapolation method, and GEM-UOT's form of it, whatever the schedule."""

from abc import abstractmethod

from torch import Tensor

from gemuot_torch.core.pairs import Pairs
from gemuot_torch.problem.penalties.base import Penalty
from gemuot_torch.solvers.gem.prox import Prox, minimise
from gemuot_torch.solvers.loop import Solver


class Gem(Solver):
    """The loop that the paper's Algorithms 1 and 2 share. Vectors are (B, n + m), and numbers (B, 1)."""

    x: Tensor
    x_bar: Tensor
    y: Tensor
    y_prev: Tensor
    zeta: Tensor
    psi: Tensor

    @abstractmethod
    def prox(self, y_tilde: Tensor) -> Tensor:
        """The next x."""

    @abstractmethod
    def gradient(self, x: Tensor) -> Tensor:
        """The gradient of the smooth part."""

    def step(self) -> None:
        y_tilde = self.y + self.zeta * (self.y - self.y_prev)
        self.x = self.prox(y_tilde)
        self.x_bar = (self.x + self.psi * self.x_bar) / (1 + self.psi)
        self.y_prev, self.y = self.y, self.gradient(self.x_bar)


class CompositeGem(Gem):
    """Algorithm 1, in float64, for the potentials x₀ + x on a box, with the dual split as f + w:

    w = ½ Σ c x² + ‖t‖²/4η   where t ≥ max(u ⊕ v − C, 0),        f = τ <target, e^(−x/τ)> − ½ Σ c x²
    """

    newton_rtol: float
    newton_steps: int
    costs: Pairs  # C − u₀ ⊕ v₀, on every pair that the box lets become active
    t: Tensor  # (B, K), on those pairs
    two_eta: Tensor
    target: Tensor  # The marginals that x₀ asks for.
    penalty: Penalty
    c: Tensor
    proximal: Tensor  # Curvature that w has on top of c, where c alone would vanish.
    lower: Tensor
    upper: Tensor
    damping: Tensor  # Newton's, carried from one prox step to the next.

    def gradient(self, x: Tensor) -> Tensor:
        return -self.penalty.target(self.target, x) - self.c * x

    def prox(self, y_tilde: Tensor) -> Tensor:
        n, zeta, floor = self.problem.n, self.zeta, self.zeta * self.t
        curvature = self.two_eta * (self.c + self.proximal)
        slope = (1 - zeta) * self.two_eta * y_tilde - zeta * curvature * self.x
        costs = self.costs.with_values(self.costs.values + floor)
        step = Prox(n, costs, curvature, slope, self.lower, self.upper)
        x, self.damping = minimise(step, self.x, self.damping, self.newton_rtol, self.newton_steps)
        self.t = self.costs.surplus(x, n).maximum(floor)
        return x
