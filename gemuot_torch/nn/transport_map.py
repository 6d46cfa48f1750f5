"""A transport plan, extended to a map that also moves points that it has not seen."""

import math
from collections.abc import Callable
from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from gemuot_torch.autodiff.solve import differentiable_solve
from gemuot_torch.core.ragged import Sets
from gemuot_torch.core.settings import OPTIONS, PUBLIC_METHODS, Settings, require_choice
from gemuot_torch.core.status import ADVICE, Status, has_failed, locate
from gemuot_torch.core.tensors import widest_dtype
from gemuot_torch.core.tracing import entry, full_precision, refuse_jit_trace, transformed, untraced
from gemuot_torch.costs.clouds.metrics import METRICS, Metric
from gemuot_torch.costs.points import PointCloud
from gemuot_torch.nn.maps import keeping, moving
from gemuot_torch.nn.maps.fitted import Fitted, entries_for, require_same_metric
from gemuot_torch.nn.maps.fitting import fit_items
from gemuot_torch.nn.maps.holder import Holder
from gemuot_torch.nn.maps.queries import as_points, by_blocks, over_batch, usable
from gemuot_torch.nn.maps.state import CALLABLE, pack
from gemuot_torch.problem.call import Call, Tau, make_call
from gemuot_torch.problem.penalties.public import PENALTIES, Penalties, Scalars, chosen
from gemuot_torch.problem.weights import as_weights
from gemuot_torch.solution import Solution

# From one item, its new points (q, d), its metric and words for its place in the batch, to their results.
Question = Callable[[Fitted, Tensor, Metric, str], Tensor]


def _widened(call: Call, a: Any, b: Any) -> Call:
    """The call in float64. Between sets that are far apart, float32 costs cannot tell neighbours apart."""
    cost = call.cost.in_float64().sized(*call.cost.sizes)
    sides = zip("ab", (a, b), cost.shape, cost.sizes, strict=True)
    (a, a_eps), (b, b_eps) = (as_weights(*side, cost.tensors[0]) for side in sides)
    return call._replace(cost=cost, a=a, b=b, weight_eps=max(a_eps, b_eps, torch.finfo(a.dtype).eps))


def _require_points(call: Call) -> None:
    for name, points in zip("xy", call.cost.tensors, strict=True):
        if points.numel() == 0 or 0 in call.batch:
            raise ValueError(f"{name} must hold points to fit a map on, got shape {tuple(points.shape)}")


def _require_solved(solution: Solution) -> None:
    for item, code in enumerate(solution.status.flatten().tolist()):
        if has_failed(code):
            place, end = locate(item, solution.status.shape), Status(code)
            raise ValueError(f"cannot fit a map{place}, since its solve ended as {end.name}: {ADVICE[end]}")


class TransportMap(Holder):
    """Fit it once between two point sets. It then moves new sources, and says how much of each would move.

    Args:
        tau, penalty, mass, eta: as in `solve`. `fit` needs one of the first three, and loading a state none.
        metric: that of a `PointCloud`. An `nn.Module` becomes a submodule.
        smoothing: with how many neighbours each fitted source's image is averaged. By default that is a tenth
            of the sources, up to 64. With 0, the fitted sources go exactly where the plan sends them.
        padding, method, rtol, atol, max_iter, time_limit, progress: as in `solve`.
        check: whether bad values raise `ValueError`. If not, a bad new point gets NaN, as do all the points
            of an item that could not be fitted.

    Attributes:
        solution: the `Solution` of the last `fit`, or None. It is no part of the state.

    Example:
        >>> import math, torch
        >>> x = torch.linspace(0, 1, 50).unsqueeze(1)
        >>> transport = TransportMap(math.inf).fit(x, 2 * x + 3)
        >>> round(transport(torch.tensor([0.25])).item(), 4)
        3.5
        >>> TransportMap(1.0).fit(x, x).kept(torch.tensor([[0.5], [9.0]])).round(decimals=2)
        tensor([1., 0.])
    """

    sources: Tensor
    targets: Tensor

    def __init__(
        self,
        tau: Tau | None = None,
        *,
        metric: Metric = "sqeuclidean",
        penalty: Penalties | None = None,
        mass: Scalars | None = None,
        eta: Scalars = 0.0,
        smoothing: int | None = None,
        padding: bool = True,
        method: str = "auto",
        rtol: float | None = None,
        atol: float | None = None,
        max_iter: int | None = None,
        time_limit: float | None = None,
        check: bool = True,
        progress: bool = False,
    ) -> None:
        if any(term is not None for term in (tau, penalty, mass)):
            chosen(tau, penalty, mass)
        super().__init__(penalty, mass)
        self._hold_tau(tau)
        self._hold_checked("eta", eta)
        self.metric, self.smoothing, self.padding, self.method = metric, smoothing, padding, method
        self.rtol, self.atol, self.max_iter, self.time_limit = rtol, atol, max_iter, time_limit
        self.check, self.progress = bool(check), progress
        self.solution: Solution | None = None
        self._settings()

    def _settings(self) -> Settings:
        if not callable(self.metric):
            require_choice("metric", self.metric, METRICS)
        require_choice("method", self.method, PUBLIC_METHODS)
        count = 0 if self.smoothing is None else self.smoothing
        if isinstance(count, bool) or not isinstance(count, Integral) or count < 0:
            raise ValueError(f"smoothing must be None or a number of neighbours >= 0, got {count!r}")
        return Settings(**{name: getattr(self, name) for name in OPTIONS if name in _DEFAULTS})

    @untraced
    def fit(
        self, x: Sets, y: Sets, a: Sets | None = None, b: Sets | None = None, *, init: Solution | None = None
    ) -> Self:
        """Solve from the sources `x` (..., n, d) to the targets `y` (..., m, d), and return this module.

        The arguments are those of `solve` on a `PointCloud`. The map keeps copies of the points, on their
        device, and gives them no gradient. If this raises, the last fit stays.
        """
        with torch.inference_mode(False), torch.no_grad():
            cloud, named = PointCloud(x, y, self.metric), not callable(self.metric)
            call = make_call(cloud, a, b, self._tau(), self.eta, self._settings(), self.penalty, self.mass)
            _require_points(call)
            given = call.a
            call = _widened(call, a, b) if named and widest_dtype(given) != given.dtype else call
            solution = differentiable_solve(call, init)
            if self.check:
                _require_solved(solution)
            with full_precision(given):
                items = fit_items(call, solution, self.metric, self.smoothing, given.dtype)
            if self.check and not any(len(item.images) for item in items):
                raise ValueError(
                    "cannot fit a map, since no source with weight may go to a target with weight"
                )
            state = pack(items, call.batch, call.cost.name, call.penalty_a.name)
        self._install(state, given.device, given.dtype)
        self.solution = solution
        return self

    @entry
    def forward(self, x: Sets) -> Any:
        """Where the new sources `x` (..., d) go, in the same shape. A list of sets gives a list."""
        return self._ask(x, self._moved)

    @entry
    def kept(self, x: Sets) -> Any:
        """The share of its weight that each new source `x` (..., d) would move: small for an outlier.

        It is `marginal_a / a` at the fitted sources. So it can exceed 1 where the plan creates mass, but
        is capped at the greatest of those shares, or at 1 if that is more.
        """
        return self._ask(x, self._kept)

    def _moved(self, fitted: Fitted, x: Tensor, metric: Metric, place: str) -> Tensor:
        if len(fitted.images) == 0:
            if self.check and len(x):
                raise ValueError(f"the map{place} has no source with a target for x to follow")
            return (x[:, :1] * math.nan).expand(-1, fitted.images.shape[1]).contiguous()
        entries = entries_for(fitted.sources, fitted.targets, metric, moving.followed(fitted))
        return by_blocks(lambda own: moving.moved(fitted, own, metric), x, entries)

    def _kept(self, fitted: Fitted, x: Tensor, metric: Metric, place: str) -> Tensor:
        if len(fitted.sources) == 0:
            return x[:, 0] * (0 * fitted.terms[1]).to(x.dtype)  # NaN if the solve failed.
        kind = PENALTIES[self._fitted().penalty]
        entries = entries_for(fitted.sources, fitted.targets, metric, fitted.partners)
        return by_blocks(lambda own: keeping.kept(fitted, own, metric, kind).to(x.dtype), x, entries)

    def _ask(self, x: Any, question: Question) -> Any:
        refuse_jit_trace()
        # A callable's costs are checked as they come, which no graph can hold.
        return (_untraced_sets if self._fitted().metric == CALLABLE else _sets)(self, x, question)

    def _answer(self, name: str, x: Any, question: Question, only: int | None = None) -> Tensor:
        """For one tensor of points, from the whole batch or from `only` one item."""
        layout, own = self._fitted(), self.sources.dtype
        metric = self.metric if layout.metric == CALLABLE else layout.metric
        x = as_points(name, x, self.sources.shape[1], self.sources.device)
        dtype = torch.float64 if x.dtype == torch.float64 else own
        points = x.to(dtype)
        good = usable(points, name, self.check)

        def answer(item: int, rows: Tensor) -> Tensor:
            item = item if only is None else only
            fitted = self._item(item)
            if callable(metric):
                require_same_metric(fitted, metric)
            return question(fitted, rows, metric, locate(item, layout.batch))

        with full_precision(points):
            if guarded := not self.check or transformed():  # A graph drops a check whose output is unused.
                points = points.where(good.unsqueeze(-1), self.sources[:1].sum(0))
            found = over_batch(answer, points, layout.batch if only is None else ())
            if guarded:
                found = found.where(good.unsqueeze(-1) if question == self._moved else good, math.nan)
        return found.to(x.dtype) if x.dtype == self._cast else found

    def _load_from_state_dict(self, *arguments: Any) -> None:
        before = self._layout
        super()._load_from_state_dict(*arguments)
        self.solution = self.solution if self._layout is before else None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "solution": None}

    def extra_repr(self) -> str:
        shown = self._changed(_DEFAULTS)
        if self._layout is None:
            return ", ".join([*shown, "not fitted"])
        batch = f" in a batch of {self._layout.batch}" if self._layout.batch else ""
        points = f"{tuple(self.sources.shape)} sources and {tuple(self.targets.shape)} targets"
        return ", ".join([*shown, f"fitted on {points}{batch}"])


_DEFAULTS = TransportMap.__init__.__kwdefaults__ or {}


def _is_set(value: Any) -> bool:
    return isinstance(value, Tensor | np.ndarray) and value.ndim > 1


def _sets(transport: TransportMap, x: Any, question: Question) -> Any:
    """Sets that come one by one go back so. Each is for its own item of a batch."""
    if isinstance(x, Tensor) and x.is_nested:
        return _nested(transport, x, question)
    if not (isinstance(x, list | tuple) and any(_is_set(own) for own in x)):
        return transport._answer("x", x, question)
    batch = transport._fitted().batch
    if batch not in ((), (1,), (len(x),)):
        raise ValueError(f"x has {len(x)} sets, but the map was fitted on a batch of shape {batch}")
    return [transport._answer(f"x[{k}]", own, question, k % math.prod(batch)) for k, own in enumerate(x)]


@untraced
def _nested(transport: TransportMap, x: Tensor, question: Question) -> Tensor:
    return torch.nested.as_nested_tensor(_sets(transport, list(x.unbind()), question), layout=x.layout)


_untraced_sets = untraced(_sets)
