"""The minibatch transport loss for unsupervised domain adaptation."""

import math
from numbers import Real
from typing import Any, Unpack

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.api import Limits, known_limits
from gemuot_torch.autodiff.solve import differentiable_solve
from gemuot_torch.core.matmul import matmul
from gemuot_torch.core.settings import Settings, require_choice, require_range
from gemuot_torch.core.tensors import working_dtype
from gemuot_torch.core.tracing import entry, full_precision, refuse_jit_trace
from gemuot_torch.costs.sources.slopes import cost_block
from gemuot_torch.nn.labelled import check_shapes, class_labels, real_labels
from gemuot_torch.nn.penalised import Penalised, brief
from gemuot_torch.problem.call import make_call
from gemuot_torch.problem.penalties.public import Between, Penalties, Scalars, chosen, penalty_sides, sides_of
from gemuot_torch.solution import Solution

LABEL_COSTS = ("cross_entropy", "squared")


def _number(name: str, value: Any, **bounds: bool) -> Any:
    """A checked number. NumPy's become Python's, since the compiler would take them for tensors."""
    if not (isinstance(value, Real) or (isinstance(value, Tensor) and value.ndim == 0)):
        raise ValueError(f"{name} must be a number, got {value!r}")
    require_range(name, value, **bounds)
    return value.item() if isinstance(value, np.generic) else value


def _checked_tau(tau: Any) -> Any:
    sides = tuple(_number("tau", side, positive=True, infinite=True) for side in sides_of(tau))
    return sides if isinstance(tau, tuple) else sides[0]


def _tensors(penalty: Penalties | None, mass: Any) -> list[tuple[str, Tensor]]:
    sides = () if penalty is None else penalty_sides(penalty)
    named = *(field for own in sides for field in vars(own).items()), ("mass", mass)
    return [(name, value) for name, value in named if isinstance(value, Tensor)]


def _require_unbatched(penalty: Penalties | None, mass: Any) -> None:
    """There is one problem, and the plans of a batch would all be summed into its loss."""
    for name, value in _tensors(penalty, mass):
        if value.ndim > 0:
            raise ValueError(f"{name} must be a number, got a tensor of shape {tuple(value.shape)}")


def _require_fixed(penalty: Penalties | None, mass: Any) -> None:
    """They act only through the plan, so their gradient would be a silent 0."""
    for name, value in _tensors(penalty, mass):
        if value.requires_grad and torch.is_grad_enabled():
            raise ValueError(f"{name} cannot be learned by this loss, which holds its plan fixed: detach it")


def _require_matches(penalty: Penalties | None, mass: Any) -> None:
    """No cost is negative here, so a plan that is free to be empty is empty, and the loss always 0."""
    if isinstance(mass, float | int):
        require_range("mass", mass, positive=True)
    if penalty is None or mass is not None:
        return
    floors = [own.low for own in penalty_sides(penalty) if isinstance(own, Between)]
    if [floor for floor in floors if not isinstance(floor, Tensor)] == [0, 0]:
        raise ValueError("penalty lets the plan match nothing at no price: give a mass too, or a low above 0")


class DomainAdaptationLoss(Penalised):
    """Pull each target sample toward the features and label of the source samples that it is matched to.

    With source features f and labels y, and target features g and class probabilities p,

        C_ij = feature_weight · ‖f_i − g_j‖² − label_weight · log p_j[y_i]          loss = <X, C>

    X is the optimal plan for C between uniform weights, held fixed in the backward pass. A finite τ lets X
    drop samples that have no good match: outliers, and classes that the other side lacks. This is the loss
    of JUMBOT (Fatras, Séjourné, Courty and Flamary, 2021); add it to the source's classification loss.

    For regression, `label_cost="squared"` puts + label_weight · ‖y_i − p_j‖² in place of the second term,
    where p is the target's prediction.

    Args:
        tau: the price of dropping mass, in the units of C, or a tuple (source, target). `math.inf` gives
            balanced transport.
        penalty, mass: as in `solve`, with numbers or 0-D tensors. Each batch has mass 1, so `mass=0.7` alone
            matches the best 70 % of the samples.
        feature_weight, label_weight: the weights in C.
        label_cost: "cross_entropy" for classes, or "squared" for real-valued labels.
        eta: the weight of ‖X‖² in the transport problem, which spreads each sample over several matches.
        method: a method of `solve`; "sinkhorn", with `reg` and `reference`; or "gem-ot", with `atol` and
            `tau=math.inf`.
        reg, reference: as in `sinkhorn`.
        padding: as in `solve`. The weights here are uniform and never 0, so both values give one result.
        rtol, atol, max_iter, time_limit, check, progress: as in `solve`.

    Example:
        >>> loss = DomainAdaptationLoss(math.inf, feature_weight=1.0, label_weight=0.0)
        >>> loss(torch.zeros(1, 1), torch.tensor([0]), torch.full((1, 1), 2.0), torch.zeros(1, 3))
        tensor(4.)
    """

    label_cost = "cross_entropy"  # For a pickle from before this option.

    def __init__(
        self,
        tau: float | tuple[float, float] | None = None,
        *,
        penalty: Penalties | None = None,
        mass: Scalars | None = None,
        feature_weight: float = 0.1,
        label_weight: float = 0.1,
        label_cost: str = "cross_entropy",
        eta: float = 0.0,
        method: str = "auto",
        reg: float | None = None,
        reference: str = "product",
        rtol: float | None = None,
        atol: float | None = None,
        **limits: Unpack[Limits],
    ) -> None:
        chosen(tau, penalty, mass)
        super().__init__(penalty, mass)
        _require_unbatched(self.penalty, self.mass)
        if method != "sinkhorn":  # Its entropy moves some mass.
            _require_matches(self.penalty, self.mass)
        self.feature_weight = _number("feature_weight", feature_weight)
        self.label_weight = _number("label_weight", label_weight)
        require_choice("label_cost", label_cost, LABEL_COSTS)
        self.label_cost = label_cost
        self.eta = _number("eta", eta)
        self.tau = None if tau is None else _checked_tau(tau)
        if method in ("sinkhorn", "gem-ot") and eta > 0:
            raise ValueError(f"eta must be 0 with method={method!r}, got {eta}")
        if method == "gem-ot" and (mass is not None or sides_of(tau) != (math.inf, math.inf) or not atol):
            given = f"{self._terms_repr()}, atol={atol}"
            raise ValueError(f"method='gem-ot' needs tau=math.inf, no mass and atol > 0, got {given}")
        self._settings = Settings(
            method, rtol=rtol, atol=atol, reg=reg, reference=reference, **known_limits(limits)
        )

    @entry
    def forward(
        self,
        source_features: Tensor,
        source_labels: Tensor,
        target_features: Tensor,
        target_logits: Tensor,
        *,
        return_solution: bool = False,
    ) -> Tensor | tuple[Tensor, Solution]:
        """The scalar loss, in float32 for half-precision input.

        Args:
            source_features: (n, d).
            source_labels: (n,) class indices. With `label_cost="squared"`, numbers: (n,) or (n, k).
            target_features: (m, d).
            target_logits: (m, classes), before the softmax. With "squared", predictions: (m,) or (m, k).
            return_solution: also return the `Solution`. Its `marginal_b` is small at rejected targets.
        """
        refuse_jit_trace()
        batch, squared = (source_features, source_labels, target_features, target_logits), self._regresses
        check_shapes(*batch, squared)
        _require_fixed(self.penalty, self.mass)
        labels, outputs = (real_labels if squared else class_labels)(*batch, self._settings.check)
        with full_precision(source_features):
            cost = self._cost(source_features, labels, target_features, outputs)
            call = make_call(
                cost.detach(), None, None, self.tau, self.eta, self._settings, self.penalty, self.mass
            )
            solution = differentiable_solve(call)
            plan = solution.detach().plan
            # A logit of −inf forbids a pair, whose 0 · inf must count as 0.
            loss = (plan * cost.where(plan != 0, 0)).sum()
            # An invalid or infeasible problem has an empty plan, which must not pass for a loss of 0.
            loss = loss + solution.value.where(~solution.value.isfinite(), 0)
        return (loss, solution) if return_solution else loss

    @property
    def _regresses(self) -> bool:
        return self.label_cost == "squared"

    def _cost(self, source: Tensor, labels: Tensor, target: Tensor, outputs: Tensor) -> Tensor:
        wide = torch.float64 in (source.dtype, target.dtype, outputs.dtype)
        dtype = torch.float64 if wide else torch.float32
        cost = self.feature_weight * _squared_distances(source.to(dtype), target.to(dtype))
        if self.label_weight == 0:
            return cost
        if self._regresses:
            return cost + (self.label_weight * _squared_errors(labels, outputs)).to(dtype)
        return cost - self.label_weight * outputs.to(dtype).log_softmax(1).T.index_select(0, labels)

    def _terms_repr(self) -> str:
        terms = {"tau": self.tau, "penalty": self.penalty, "mass": self.mass}
        return ", ".join(f"{name}={brief(value)}" for name, value in terms.items() if value is not None)

    def extra_repr(self) -> str:
        label_cost = f"label_cost={self.label_cost!r}, " if self._regresses else ""
        return (
            f"{self._terms_repr()}, feature_weight={self.feature_weight}, label_weight={self.label_weight}, "
            f"{label_cost}eta={self.eta}, method={self._settings.method!r}"
        )


def _squared_distances(x: Tensor, y: Tensor) -> Tensor:
    """By a matrix product, unlike `PointCloud`: autograd follows it, and features are wide."""
    # Without centring, the expansion loses its digits on features far from the origin.
    centre = x.detach().mean(0)
    x, y = x - centre, y - centre
    return (x.square().sum(1, keepdim=True) + y.square().sum(1)).sub(matmul(x, y.T), alpha=2).clamp(min=0)


def _squared_errors(labels: Tensor, predictions: Tensor) -> Tensor:
    """From differences. Prices spread so much wider than their errors that centring would not save those."""
    dtype = torch.promote_types(working_dtype(labels), working_dtype(predictions))
    # An unchecked infinity must give NaN, as it does in a feature, and not pass for a forbidden pair.
    y, p = (own.to(dtype) + 0 * own.detach() for own in (labels, predictions))
    if y.is_mps:  # The backward pass of `cost_block` needs float64.
        return (y.unsqueeze(1) - p).square().sum(2)
    return cost_block(y, p, "sqeuclidean")
