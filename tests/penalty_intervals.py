"""Trials of `interval_cases` for every one of `FORMS`, with awkward parameters.

Most optima are planted: the plan and the potentials come first, and then the costs and weights that make
them optimal. Their numbers have so few digits that float32 holds every sum that a hard constraint needs.
"""

import math
import warnings
from types import SimpleNamespace

import numpy as np

from gemuot_torch import Status
from gemuot_torch.penalties import KL, L2, TV, Between
from tests.interval_cases import INCONSISTENT, LIMITS, Trial, faults
from tests.known_optima import CVXPY_ERROR, EXACT_ERROR, MASKS, Known, Spec
from tests.oracles import to_numpy
from tests.penalty_cases import FORMS, both_sides, dual, optimum, primal
from tests.simplex_cases import WEIGHTS, draw_cost, draw_weights

INF = math.inf
# Their number is prime to that of `FORMS`, so consecutive seeds cross the two.
SOLVERS = "simplex", "gem-ruot", "simplex", "sinkhorn", "gem-ruot, eta", "simplex", "gem-ruot, eta"
BOUNDS = (0, 1), (0, 1), (1, 1), (0, INF), (1, INF), (0.5, 2), (0.25, 0.5), (2, 2), (0, 4), (0.5, 1)
# Stands for a weight of 0 that is no padding, in formulas that skip padding.
NEXT_TO_NOTHING = 1e-300


def _kinds(spec):
    return [type(own) for own in both_sides(FORMS[spec.form].get("penalty"))]


def _draw_penalty(rng, spec, kind, price):
    if kind is not Between:
        return kind(INF if rng.random() < 0.12 else price())
    return Between(0, 1) if spec.form == "partial" else Between(*BOUNDS[rng.integers(len(BOUNDS))])


def _bounds(penalty):
    """Those of a `Between`, or of an infinite τ. Otherwise None."""
    return (
        (penalty.low, penalty.high)
        if isinstance(penalty, Between)
        else (1, 1)
        if penalty.tau == INF
        else None
    )


def _may_idle(penalty):
    return _bounds(penalty)[0] == 0 if _bounds(penalty) else not isinstance(penalty, KL)


def _receives(spec, penalty):
    soft = isinstance(penalty, TV | L2) and penalty.tau < INF
    return soft and not spec.padding and (spec.reg is None or spec.reference == "ones")


def _plant_side(rng, spec, penalty, p, unit, light, digits):
    """Potentials, and weights for which they ask for the marginals p. Idle points weigh about `light`."""
    u = unit * rng.integers(-digits, digits + 1, len(p)) / digits
    idle, choice = light * rng.integers(1, 64, len(p)), rng.integers(4, size=len(p))
    below, above = p * 2.0 ** -rng.integers(3, size=len(p)), p * 2.0 ** rng.integers(3, size=len(p))
    emptied = _receives(spec, penalty) & (rng.random(len(p)) < 0.5)
    if bounds := _bounds(penalty):
        low, high = bounds
        u = np.where((choice == 0) | ((u > 0) & (low == 0) & (p > 0)) | ((u < 0) & (high == INF)), 0, u)
        share = np.where(
            u > 0, low, np.where(u < 0, high, np.clip(2.0 ** rng.integers(-3, 4, len(p)), low, high))
        )
        return np.where(p > 0, u, abs(u)), np.where(p > 0, p / np.where(p > 0, share, 1), idle)
    tau = penalty.tau
    if isinstance(penalty, KL):
        u = u * min(1, 4 * tau / unit)
        return u, p * np.exp(u / tau)
    if isinstance(penalty, TV):
        kinks = tau <= 64 * unit  # Beyond that, costs would have too many digits.
        u = np.where(kinks & (choice == 0), tau, np.where(kinks & (choice == 1), -tau, u.clip(-tau, tau)))
        weights = np.where(u == tau, above, np.where(u == -tau, below * ~emptied, p))
        return np.where(p > 0, u, tau), np.where(p > 0, weights, idle)
    u = np.where(p + u / tau > 0, u, abs(u))
    u = np.where(emptied & (tau * p < 4 * unit), -tau * p, u)
    return np.where(p > 0, u, tau * idle), np.where(p > 0, p + u / tau, idle)


def _plant_plan(rng, spec, penalties):
    """Whole numbers. Without Sinkhorn's smoothing most are 0, and so may a point's mass be."""
    n, m, top = spec.n, spec.m, rng.choice((2, 4, 64))
    plan = rng.integers(1, top, (n, m)).astype(float)
    if spec.reg is None or spec.masked:
        used = rng.random((n, m)) < rng.choice((0.3, 1, 3)) / max(n, m) + 0.5 * bool(spec.reg)
        used[rng.integers(n), rng.integers(m)] = True
        for lines, penalty in zip((used, used.T), penalties, strict=True):
            if spec.reg or not _may_idle(penalty) or getattr(penalty, "tau", 0) > 64 or rng.random() < 0.3:
                empty = np.flatnonzero(~lines.any(1))
                lines[empty, rng.integers(lines.shape[1], size=len(empty))] = True
        plan *= used
    return plan


def _entropic_bounds(spec, plan, surplus, a, b):
    """The regulariser's part of the primal objective, and of the dual."""
    product = spec.reference == "product"
    reference = (np.outer(a, b) if product else np.ones(plan.shape)).astype(np.longdouble)
    used, constant = plan > 0, product * a.sum() * b.sum()
    entropy = (plan[used] * (np.log(plan[used] / reference[used]) - 1)).sum()
    return spec.reg * (entropy + constant), spec.reg * (
        constant - (reference * np.exp(surplus / spec.reg))[used].sum()
    )


def by_planting_penalties(rng, spec):
    """Where a cost must be exact, a draw that its dtype cannot hold is thrown away."""
    while True:
        unit = 1.0 if spec.reg or spec.eta else 2.0 ** rng.choice((0, 0, -10, 10))
        light = 2.0 ** rng.choice((-8, -8, -4) if spec.reg or spec.eta else (-8, -8, 0, -30, 10))
        digits = int(rng.choice((1, 4, 256)))
        penalties = []
        for kind in _kinds(spec):
            scale = unit / light / 16 if kind is L2 else unit
            penalties.append(
                _draw_penalty(
                    rng, spec, kind, lambda scale=scale: scale * 2.0 ** rng.choice((-8, -2, 0, 1, 4, 24))
                )
            )
        plan = light * _plant_plan(rng, spec, penalties)
        if not spec.reg and rng.random() < 0.15:  # A class of far lighter points.
            rows, cols = (rng.random(size) < 0.3 for size in plan.shape)
            split = plan * np.where(rows[:, None] == cols, np.where(cols, 2.0**-26, 1), 0)
            plan = split if all(((split.sum(k) > 0) == (plan.sum(k) > 0)).all() for k in (0, 1)) else plan
        (u, a), (v, b) = (
            _plant_side(rng, spec, penalty, plan.sum(1 - side), unit, light, digits)
            for side, penalty in enumerate(penalties)
        )
        mass = plan.sum() if "mass" in FORMS[spec.form] else None
        price = 0.0 if mass is None else unit * rng.integers(-2, 9) / 4
        a, b, tight = spec.held(a), spec.held(b), u[:, None] + v + price
        slack = unit * rng.integers(rng.integers(2), 2 * digits + 1, plan.shape) / digits
        if spec.masked:
            slack[rng.random(plan.shape) < rng.random()] = rng.choice(MASKS)
        cost = np.where(plan > 0, tight - 2 * spec.eta * plan, INF if spec.reg else tight + slack)
        if spec.reg:
            reference = np.outer(a, b) if spec.reference == "product" else 1
            cost -= spec.reg * np.log(np.where(plan > 0, plan / reference, 1))
        cost, form = spec.held(cost), {"penalty": tuple(penalties), "mass": mass}
        proof = SimpleNamespace(u=u, v=v, multiplier=np.array(price))
        weights = (np.maximum(own, NEXT_TO_NOTHING) for own in (a, b))
        upper = primal(plan, cost, a, b, **form, eta=spec.eta, slack=0)
        lower = dual(proof, cost + (INF if spec.reg else 0), *weights, **form, eta=spec.eta)
        if spec.reg:
            upper, lower = np.add((upper, lower), _entropic_bounds(spec, plan, tight - cost, a, b))
        size = abs(upper) + plan.sum() * unit + (spec.reg or 0) * a.sum() * b.sum()
        if upper - lower < 1e-9 * size:
            return Known(
                cost, a, b, (), float(upper), float(abs(upper - lower) + EXACT_ERROR * size), form=form
            )


def _draw_problem(rng, spec, with_points):
    points = None
    if with_points:  # Few places, so that many points are copies.
        points = tuple(rng.integers(-3, 4, (size, 2)) / 4 for size in (spec.n, spec.m))
        cost = np.square(points[0][:, None] - points[1]).sum(2)
    else:
        cost = draw_cost(
            rng, rng.choice(("uniform", "ties", "points", "constant", "negative")), spec.n, spec.m
        )
        cost[(rng.random(cost.shape) < 0.6 * rng.random()) & spec.masked] = INF
    kind = rng.choice(WEIGHTS[:4])
    a, b = ((own := draw_weights(rng, kind, size)) / own.sum() for size in cost.shape)
    b *= rng.choice((1, 1, 0.7, 1.6))
    penalty = tuple(
        _draw_penalty(
            rng, spec, kind, lambda size=size if kind is L2 else 1: size * 10 ** rng.uniform(-1.3, 1)
        )
        for kind, size in zip(_kinds(spec), cost.shape, strict=True)
    )
    mass = None
    if "mass" in FORMS[spec.form]:
        ranges = np.array(
            [np.multiply(_bounds(own) or (0.1, 3), w.sum()) for own, w in zip(penalty, (a, b), strict=True)]
        )
        least, most = ranges[:, 0].max(), min(ranges[:, 1].min(), 3)
        mass = float(rng.choice((least, most, 1.1 * most, *rng.uniform(*sorted((least, most)), 4))))
    return spec.held(cost), a, b, {"penalty": penalty, "mass": mass}, points


def by_cvxpy_penalties(rng, spec, with_points=False):
    """Uniform weights, ties, ends of the feasible range and infeasible problems too, to fewer digits.

    cvxpy gets the weights before they are rounded, so the package must make up for their rounding.
    """
    import cvxpy

    while True:
        cost, a, b, form, points = _draw_problem(rng, spec, with_points)
        options = {"eta": spec.eta, "reg": spec.reg, "reference": spec.reference, "padding": spec.padding}
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)  # cvxpy warns of an inaccurate answer.
            try:
                value, plan = optimum(cost, a, b, **form, **options)
            except (UserWarning, cvxpy.SolverError):
                continue
        if value > -INF and plan.sum() < 100:
            error = CVXPY_ERROR * (abs(value) + 10 * (a.sum() + b.sum() + plan.sum())) if value < INF else 0
            return Known(cost, spec.held(a), spec.held(b), (), value, error, points, form=form)


def draw_penalty_trial(seed, items):
    rng, solver = np.random.default_rng(seed), SOLVERS[seed % len(SOLVERS)]
    oracle = rng.choice(("planted", "planted", "planted", "cvxpy", "cvxpy, points"))
    sizes = (1, 2, 4, 60, 300) if oracle == "planted" and rng.random() < 0.2 else (1, 2, 3, 5, 8, 13, 21)
    n, m = map(int, rng.choice(sizes, 2))
    spec = Spec(
        3 if n * m > 3600 else n, m, rng.choice([np.float32, np.float64]), (False, False), rng.random() < 0.4,
        form=list(FORMS)[seed % len(FORMS)], padding=rng.random() < 0.8,
    )  # fmt: skip
    if solver == "sinkhorn":
        spec = spec._replace(
            reg=2.0 ** rng.integers(-7, 1), reference=rng.choice(("ones", "product", "product"))
        )
    elif "eta" in solver:
        spec = spec._replace(eta=2.0 ** rng.integers(-6, 4))
    if oracle == "planted":
        problems = [by_planting_penalties(rng, spec) for _ in range(items)]
    else:
        problems = [by_cvxpy_penalties(rng, spec, "points" in oracle) for _ in range(items)]
    storage = rng.choice(("stored", "streamed") + (() if "points" in oracle else ("stored", "sparse")))
    return Trial(solver, spec, LIMITS[rng.integers(len(LIMITS))], str(storage), str(oracle), problems)


def _unproved(trial, solution, item):
    """What a user who recomputes the proof from the outputs would find wrong, if anything."""
    spec, (cost, a, b, *_), form = trial.spec, trial.problems[item], trial.problems[item].form
    eps, plan = np.finfo(spec.dtype).eps, to_numpy(solution.plan[item])
    if primal(plan, cost, a, b, **form, slack=200 * max(eps, 1e-14)) == INF:
        return "the plan misses its limits"
    # Weights that were made to agree move the dual by their rounding, times the potentials.
    uv = np.concatenate([to_numpy(solution.u[item]), to_numpy(solution.v[item])])
    size = np.abs(uv[np.isfinite(uv)]).max(initial=0) + abs(solution.multiplier[item].item())
    value, gap = solution.value[item].item(), solution.gap[item].item()
    error = 200 * eps * (size * (a.sum() + b.sum() + plan.sum()) + abs(value) + gap) + 1e-30
    error += (16 * eps * size) ** 2 * cost.size / spec.eta if spec.eta else 0
    found = dual(solution, cost, a, b, **form, eta=spec.eta, item=item)
    return None if found >= value - gap - error else f"the dual objective is only {found:.15g}"


def penalty_faults(trial, solution):
    yield from faults(trial, solution)
    for item, status in enumerate(solution.status.tolist()):
        if (
            status < Status.INFEASIBLE
            and trial.spec.reg is None
            and (text := _unproved(trial, solution, item))
        ):
            yield INCONSISTENT, f"item {item}: {Status(status).name}, gap {solution.gap[item]:.3g}: {text}"
