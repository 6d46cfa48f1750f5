"""Unbalanced optimal transport as a training loss."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from torch import Tensor

from gemuot_torch.api.distributed import ChooseInit, solve_across
from gemuot_torch.autodiff.solve import differentiable_solve, start_fault
from gemuot_torch.core.ragged import Sets
from gemuot_torch.core.settings import OPTIONS, PUBLIC_METHODS, Settings, require_choice
from gemuot_torch.core.tracing import entry, may_remember
from gemuot_torch.costs.clouds.metrics import METRICS, Metric
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.nn.direct import value_directly
from gemuot_torch.nn.penalised import Penalised
from gemuot_torch.problem.call import Call, Tau, make_call
from gemuot_torch.problem.penalties.public import Penalties, Scalars, chosen
from gemuot_torch.solution import Solution

REDUCTIONS = ("mean", "sum", "none")
LOSS_METRICS = (*METRICS, "precomputed")
LOSS_METHODS = (*PUBLIC_METHODS, "sinkhorn")
# The arguments `tau`, `penalty` and `mass`.
Terms = tuple[Tau | None, Penalties | None, Scalars | None]


def _settings(
    metric: Metric, reduction: str, debias: bool, terms: Terms, options: dict[str, Any]
) -> Settings:
    """Check the arguments that need no tensor. `options` are fields of `Settings`."""
    method, reference = options["method"], options["reference"]
    if not callable(metric):
        require_choice("metric", metric, LOSS_METRICS)
    require_choice("reduction", reduction, REDUCTIONS)
    require_choice("method", method, LOSS_METHODS)
    if reference != "product" and method != "sinkhorn":
        raise ValueError(f"reference goes with method='sinkhorn', got method={method!r}")
    if debias:
        _check_debias(metric, terms, method, reference)
    return Settings(**options)


def _check_debias(metric: Metric, terms: Terms, method: str, reference: str) -> None:
    if method != "sinkhorn":
        raise ValueError(
            f"debias=True needs method='sinkhorn', got {method!r}: the exact loss has no bias, and with "
            "eta > 0 the debiased one could be negative"
        )
    if reference != "product":
        raise ValueError(f"debias=True needs reference='product', got {reference!r}")
    for name, given in zip(("tau", "penalty"), terms, strict=False):
        if isinstance(given, tuple):
            raise ValueError(f"debias=True needs one {name} for both sides, got a tuple")
    if metric == "precomputed":
        raise ValueError(
            "debias=True needs the points, for the costs within each set: metric is 'precomputed'"
        )


def _check_eta(eta: Scalars, method: str) -> None:
    if method == "sinkhorn" and not (isinstance(eta, float | int) and eta == 0):
        raise ValueError("eta must be 0 with method='sinkhorn', where reg takes its place")


def _call(
    x: Any, y: Any, a: Any, b: Any, terms: Terms, eta: Scalars, metric: Metric, settings: Settings
) -> Call:
    tau, penalty, mass = terms
    _check_eta(eta, settings.method)
    if metric == "precomputed":
        if y is not None:
            raise ValueError("y must be None with metric='precomputed': call loss(cost, a=a, b=b)")
        return make_call(x, a, b, tau, eta, settings, penalty, mass)
    if y is None:
        raise ValueError("y is missing: pass two point sets, or a cost with metric='precomputed'")
    return make_call(PointCloud(x, y, metric), a, b, tau, eta, settings, penalty, mass)


def _divergence(value: Tensor, call: Call) -> Tensor:
    """The unbalanced Sinkhorn divergence, from the value between the two sets."""
    inner = replace(call.settings, inner=True)
    for side, (points, weights) in enumerate(zip(call.cost.tensors, (call.a, call.b), strict=True)):
        cost, real = call.cost.over([points, points]), 2 * call.real[side : side + 1]
        own = call._replace(cost=cost, a=weights, b=weights, settings=inner, real=real)
        within = differentiable_solve(own.with_batch()).value
        # A mass that one set cannot supply makes both values +inf, and the loss must stay so.
        value = value - (within if call.mass is None else within.where(value.isfinite(), 0)) / 2
    counted = call.real or (call.a != 0, call.b != 0)  # Padding gets no gradient.
    a, b = call.a.where(counted[0], 0), call.b.where(counted[1], 0)
    value = value + (call.settings.reg or 0) / 2 * (a.sum(-1) - b.sum(-1)).square()
    # Where the true divergence is never negative, a result under 0 comes from the solver's tolerance.
    return value - value.detach().clamp(max=0) if call.cost.is_distance else value


def _reduced(value: Tensor, reduction: str) -> Tensor:
    if reduction == "none" or value.ndim == 0:
        return value
    return value.mean() if reduction == "mean" and value.numel() > 0 else value.sum()


def _loss(
    x: Any, prepare: Callable[[], Call], choose_init: ChooseInit, group: Any, debias: bool, whole: bool
) -> tuple[Tensor, Solution]:
    """Each item's loss, and the solution. `whole` says whether the user gets that."""
    if group is not None:
        solution = solve_across(group, x, prepare, choose_init, data_parallel=True)
        value = solution.value
    else:
        call = prepare()
        solution = differentiable_solve(call, choose_init(call), whole)
        value = _divergence(solution.value, call) if debias else solution.value
    return value, solution


@entry
def uot_loss(
    x: Sets,
    y: Sets | None = None,
    a: Sets | None = None,
    b: Sets | None = None,
    *,
    tau: Tau | None = None,
    penalty: Penalties | None = None,
    mass: Scalars | None = None,
    eta: Scalars = 0.0,
    padding: bool = True,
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
    options = {"method": method, "reg": reg, "reference": reference, "rtol": rtol, "atol": atol}
    options = {**options, "max_iter": max_iter, "time_limit": time_limit, "check": check, "padding": padding}
    terms = tau, penalty, mass

    def settings() -> Settings:
        return _settings(metric, reduction, debias, terms, options)

    def prepare() -> Call:
        return _call(x, y, a, b, terms, eta, metric, settings())

    if init is None and group is None and not return_solution:
        value = value_directly(x, y, a, b, terms, eta, metric, settings)
        if value is not None:
            return _reduced(value, reduction)
    value, solution = _loss(x, prepare, lambda _: init, group, debias, return_solution)
    loss = _reduced(value, reduction)
    return (loss, solution) if return_solution else loss


class UOTLoss(Penalised):
    """The unbalanced optimal transport value between two weighted point sets, as a differentiable loss.

        min over X ≥ 0   <C, X> + τ_a KL(X1 ‖ a) + τ_b KL(Xᵀ1 ‖ b) + η ‖X‖²

    Args:
        tau, penalty, mass, eta: as in `solve`, where `penalty` takes the place of the KL terms. An
            `nn.Parameter` is learned, and any other tensor becomes a buffer, inside a penalty too.
        metric: that of a `PointCloud`, or "precomputed". An `nn.Module` becomes a submodule.
        reduction: "mean", "sum" or "none", over the batch. The mean of an empty batch is 0.
        method: a method of `solve`, or "sinkhorn" with the `reg` and `reference` of `sinkhorn`.
        debias: with Sinkhorn, give the Sinkhorn divergence, which is 0 between a set and itself.
        padding, rtol, atol, max_iter, time_limit, check: as in `solve`.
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

    def __init__(
        self,
        tau: Tau | None = None,
        *,
        penalty: Penalties | None = None,
        mass: Scalars | None = None,
        eta: Scalars = 0.0,
        padding: bool = True,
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
        chosen(tau, penalty, mass)
        super().__init__(penalty, mass)
        self._hold_tau(tau)
        self._hold_checked("eta", eta)
        self.metric, self.reduction, self.method, self.debias = metric, reduction, method, debias
        self.reg, self.reference, self.rtol, self.atol = reg, reference, rtol, atol
        self.max_iter, self.time_limit, self.check, self.padding = max_iter, time_limit, check, padding
        self.warm_start, self.return_solution, self.group = warm_start, return_solution, group
        self._previous: Solution | None = None
        settings = self._settings(self._terms())
        for name in _OPTIONS:  # As Python's own numbers, since the compiler takes NumPy's for tensors.
            setattr(self, name, getattr(settings, name))
        _check_eta(eta, method)

    def _terms(self) -> Any:
        return self._tau(), self.penalty, self.mass

    def _settings(self, terms: Terms) -> Settings:
        options = {name: getattr(self, name, _DEFAULTS[name]) for name in _OPTIONS}  # Old pickles lack some.
        return _settings(self.metric, self.reduction, self.debias, terms, options)

    @entry
    def forward(
        self,
        x: Sets,
        y: Sets | None = None,
        a: Sets | None = None,
        b: Sets | None = None,
        *,
        init: Solution | None = None,
        return_solution: bool | None = None,
    ) -> Any:
        """The loss between points `x` (..., n, d) and `y` (..., m, d), or of the cost `x` if "precomputed".

        The weights `a` (..., n) and `b` (..., m) are uniform with mass 1 by default. `init` is a warm start.
        Sets of different sizes, and their weights, come as lists or as nested tensors.
        """
        remember = self.warm_start and may_remember()
        both = self.return_solution if return_solution is None else return_solution
        terms = self._terms()

        def settings() -> Settings:
            return self._settings(terms)

        if init is None and self.group is None and not (both or remember):
            value = value_directly(x, y, a, b, terms, self.eta, self.metric, settings)
            if value is not None:
                return _reduced(value, self.reduction)

        def prepare() -> Call:
            return _call(x, y, a, b, terms, self.eta, self.metric, settings())  # type: ignore[arg-type]

        def choose_init(call: Call) -> Solution | None:
            previous = self._previous
            if init is None and remember and previous is not None and start_fault(previous, call) is None:
                return previous
            return init

        value, solution = _loss(x, prepare, choose_init, self.group, self.debias, both)
        loss = _reduced(value, self.reduction)
        if remember:
            self._previous = solution.detach()
        return (loss, solution) if both else loss

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_previous": None}

    def extra_repr(self) -> str:
        return ", ".join(self._changed(_DEFAULTS))


_DEFAULTS = UOTLoss.__init__.__kwdefaults__ or {}
_OPTIONS = tuple(name for name in OPTIONS if name in _DEFAULTS)
