"""Unbalanced optimal transport as a training loss."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gemuot_torch.api.distributed import Share, solve_across
from gemuot_torch.autodiff.solve import differentiable_solve, start_fault
from gemuot_torch.core.settings import PUBLIC_METHODS, Settings, require_choice
from gemuot_torch.core.tracing import checkpointed
from gemuot_torch.costs.clouds.metrics import METRICS, Metric
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.problem.call import Inputs, Scalars, Tau, as_real_tensor, gather_inputs
from gemuot_torch.solution import Solution

REDUCTIONS = ("mean", "sum", "none")
LOSS_METRICS = (*METRICS, "precomputed")
LOSS_METHODS = (*PUBLIC_METHODS, "sinkhorn")


def _settings(
    metric: Metric,
    reduction: str,
    debias: bool,
    tau: Tau,
    method: str,
    reg: float | None,
    reference: str,
    rtol: float | None,
    atol: float | None,
    max_iter: int | None,
    time_limit: float | None,
    check: bool,
) -> Settings:
    """Check the options that need no tensor."""
    if not callable(metric):
        require_choice("metric", metric, LOSS_METRICS)
    require_choice("reduction", reduction, REDUCTIONS)
    require_choice("method", method, LOSS_METHODS)
    if reference != "product" and method != "sinkhorn":
        raise ValueError(f"reference goes with method='sinkhorn', got method={method!r}")
    if debias:
        _check_debias(metric, tau, method, reference)
    return Settings(method, "adaptive", rtol, atol, max_iter, time_limit, check, False, reg, reference)


def _check_debias(metric: Metric, tau: Tau, method: str, reference: str) -> None:
    if method != "sinkhorn":
        raise ValueError(
            f"debias=True needs method='sinkhorn', got {method!r}: the exact loss has no bias, and with "
            "eta > 0 the debiased one could be negative"
        )
    if reference != "product":
        raise ValueError(f"debias=True needs reference='product', got {reference!r}")
    if isinstance(tau, tuple):
        raise ValueError("debias=True needs one tau for both sides, got a tuple")
    if metric == "precomputed":
        raise ValueError(
            "debias=True needs the points, for the costs within each set: metric is 'precomputed'"
        )


def _check_eta(eta: Scalars, method: str) -> None:
    if method == "sinkhorn" and not (isinstance(eta, float | int) and eta == 0):
        raise ValueError("eta must be 0 with method='sinkhorn', where reg takes its place")


def _gather(x: Any, y: Any, a: Any, b: Any, tau: Tau, eta: Scalars, metric: Metric, method: str) -> Inputs:
    _check_eta(eta, method)
    if metric == "precomputed":
        if y is not None:
            raise ValueError("y must be None with metric='precomputed': call loss(cost, a=a, b=b)")
        return gather_inputs(x, a, b, tau, eta)
    if y is None:
        raise ValueError("y is missing: pass two point sets, or a cost with metric='precomputed'")
    return gather_inputs(PointCloud(x, y, metric), a, b, tau, eta)


def _divergence(value: Tensor, inputs: Inputs, settings: Settings) -> Tensor:
    """The unbalanced Sinkhorn divergence, from the value between the two sets."""
    cloud, a, b, tau, _, eta, eps = inputs
    assert isinstance(cloud, PointCloud) and settings.reg is not None
    for points, weights in ((cloud.x, a), (cloud.y, b)):
        own = Inputs(PointCloud(points, points, cloud.metric), weights, weights, tau, tau, eta, eps)
        value = value - differentiable_solve(own, settings, None).value / 2
    value = value + settings.reg / 2 * (a.sum(-1) - b.sum(-1)).square()
    # For the named metrics the true divergence is never negative, so less than 0 is the solver's tolerance.
    return value if callable(cloud.metric) else value - value.detach().clamp(max=0)


def _loss(
    prepare: Callable[[], Share],
    choose_init: Callable[[Inputs], Solution | None],
    group: Any,
    debias: bool,
    reduction: str,
) -> tuple[Tensor, Solution]:
    if group is not None:
        solution = solve_across(group, prepare, choose_init, data_parallel=True)
        value = solution.value
    else:
        inputs, settings, _ = prepare()
        solution = differentiable_solve(inputs, settings, choose_init(inputs))
        value = _divergence(solution.value, inputs, settings) if debias else solution.value
    if reduction == "none" or value.ndim == 0:
        return value, solution
    return value.mean() if reduction == "mean" and value.numel() > 0 else value.sum(), solution


def uot_loss(
    x: Tensor,
    y: Tensor | None = None,
    a: Tensor | None = None,
    b: Tensor | None = None,
    *,
    tau: Tau,
    eta: Scalars = 0.0,
    metric: Metric = "sqeuclidean",
    reduction: str = "mean",
    method: str = "auto",
    reg: float | None = None,
    reference: str = "product",
    debias: bool = False,
    rtol: float | None = None,
    atol: float | None = None,
    max_iter: int | None = None,
    time_limit: float | None = None,
    check: bool = True,
    init: Solution | None = None,
    return_solution: bool = False,
    group: Any = None,
) -> Any:
    """`UOTLoss` as a function. It returns the loss, or with `return_solution` the loss and its `Solution`.

    Example:
        >>> import torch
        >>> round(uot_loss(torch.tensor([[0.0]]), torch.tensor([[1.0]]), tau=1.0).item(), 4)
        0.7869
    """

    def prepare() -> Share:
        settings = _settings(
            metric, reduction, debias, tau, method, reg, reference, rtol, atol, max_iter, time_limit, check
        )
        return Share(_gather(x, y, a, b, tau, eta, metric, method), settings, (a is None, b is None))

    loss, solution = _loss(prepare, lambda _: init, group, debias, reduction)
    return (loss, solution) if return_solution else loss


class UOTLoss(nn.Module):
    """The unbalanced optimal transport value between two weighted point sets, as a differentiable loss.

        min over X ≥ 0   <C, X> + τ_a KL(X1 ‖ a) + τ_b KL(Xᵀ1 ‖ b) + η ‖X‖²

    Args:
        tau: the price of changing mass, in the cost's units: a positive number, a tensor over the batch, or a
            tuple (tau_a, tau_b). `inf` makes a marginal exact. An `nn.Parameter` is learned, and any other
            tensor becomes a buffer.
        eta: the weight of the squared norm, given in the same ways.
        metric: "sqeuclidean" (‖x − y‖², with no ½), "euclidean", "l1", "cosine", "precomputed", or a callable
            from two point sets to their cost matrix. An `nn.Module` becomes a submodule.
        reduction: "mean", "sum" or "none", over the batch. The mean of an empty batch is 0.
        method: "auto", "simplex", "gem-ruot", "gem-uot", or "sinkhorn" with `reg` and `reference`.
        debias: with Sinkhorn, give the Sinkhorn divergence, which is 0 between a set and itself.
        rtol, atol, max_iter, time_limit, check: as in `solve`.
        warm_start: start each call from the previous one's solution, if the shapes agree. It pays when the
            same points come back, slightly moved.
        return_solution: return the `Solution` beside the loss. A call can override it.
        group: a `torch.distributed` process group. Each rank passes its share of both point sets and gets the
            loss of the global batch, with gradients that are right after DDP has averaged them.

    Example:
        >>> import torch
        >>> x = torch.zeros(1, 1, requires_grad=True)
        >>> UOTLoss(tau=1.0)(x, torch.ones(1, 1)).backward()
        >>> round(x.grad.item(), 4)
        -1.2131
    """

    _version = 1  # Of the state_dict, in which PyTorch records it. docs/training.md has the format.

    def __init__(
        self,
        tau: Tau,
        *,
        eta: Scalars = 0.0,
        metric: Metric = "sqeuclidean",
        reduction: str = "mean",
        method: str = "auto",
        reg: float | None = None,
        reference: str = "product",
        debias: bool = False,
        rtol: float | None = None,
        atol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        check: bool = True,
        warm_start: bool = False,
        return_solution: bool = False,
        group: Any = None,
    ) -> None:
        super().__init__()
        if isinstance(tau, tuple) and len(tau) != 2:
            raise ValueError(f"tau as a tuple means (tau_a, tau_b), but it has {len(tau)} entries")
        self.per_side = isinstance(tau, tuple)
        numbers = {"tau_a": tau[0], "tau_b": tau[1]} if isinstance(tau, tuple) else {"tau": tau}
        for name, number in {**numbers, "eta": eta}.items():
            self._hold(name, number)
        self.metric, self.reduction, self.method, self.debias = metric, reduction, method, debias
        self.reg, self.reference, self.rtol, self.atol = reg, reference, rtol, atol
        self.max_iter, self.time_limit, self.check = max_iter, time_limit, check
        self.warm_start, self.return_solution, self.group = warm_start, return_solution, group
        self._previous: Solution | None = None
        self._settings()
        _check_eta(eta, method)

    def _hold(self, name: str, value: Any) -> None:
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float | int):
            if not (0 <= value < math.inf if name == "eta" else value > 0):
                raise ValueError(
                    f"{name} must be {'finite and >= 0' if name == 'eta' else '> 0'}, got {value}"
                )
            setattr(self, name, value)
        elif isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        else:
            self.register_buffer(name, as_real_tensor(name, value))

    def _tau(self) -> Any:
        return (self.tau_a, self.tau_b) if self.per_side else self.tau

    def _settings(self) -> Settings:
        return _settings(
            self.metric, self.reduction, self.debias, self._tau(), self.method, self.reg, self.reference,
            self.rtol, self.atol, self.max_iter, self.time_limit, self.check,
        )  # fmt: skip

    def forward(
        self,
        x: Tensor,
        y: Tensor | None = None,
        a: Tensor | None = None,
        b: Tensor | None = None,
        *,
        init: Solution | None = None,
        return_solution: bool | None = None,
    ) -> Any:
        """The loss between points `x` (..., n, d) and `y` (..., m, d), or of the cost `x` if "precomputed".

        The weights `a` (..., n) and `b` (..., m) are uniform with mass 1 by default. `init` is a warm start.
        """
        remember = self.warm_start and not (torch._C._are_functorch_transforms_active() or checkpointed())

        def prepare() -> Share:
            inputs = _gather(x, y, a, b, self._tau(), self.eta, self.metric, self.method)  # type: ignore[arg-type]
            return Share(inputs, self._settings(), (a is None, b is None))

        def choose_init(inputs: Inputs) -> Solution | None:
            previous = self._previous
            if init is None and remember and previous is not None and start_fault(previous, inputs) is None:
                return previous
            return init

        loss, solution = _loss(prepare, choose_init, self.group, self.debias, self.reduction)
        if remember:
            self._previous = solution.detach()
        return (
            (loss, solution)
            if (self.return_solution if return_solution is None else return_solution)
            else loss
        )

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        version = metadata.get("version", 1)  # Formats such as safetensors drop it.
        if version > self._version:
            raise RuntimeError(
                f"the state_dict of UOTLoss has version {version}, and this release reads {self._version}: "
                "upgrade gemuot_torch"
            )
        super()._load_from_state_dict(state, prefix, metadata, *rest)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_previous": None}

    def extra_repr(self) -> str:
        names = ["tau_a", "tau_b"] if self.per_side else ["tau"]
        defaults = UOTLoss.__init__.__kwdefaults__ or {}
        names += [name for name, default in defaults.items() if _differs(getattr(self, name), default)]
        return ", ".join(
            f"{name}={_brief(getattr(self, name))}" for name in names if name not in self._modules
        )


def _differs(value: Any, default: Any) -> bool:
    return isinstance(value, Tensor) or value != default


def _brief(value: Any) -> str:
    if isinstance(value, Tensor):
        return (
            f"{value.item():g}" if value.numel() == 1 and not value.is_meta else f"tensor{tuple(value.shape)}"
        )
    return repr(value)
