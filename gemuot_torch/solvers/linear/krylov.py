"""Iterative solvers for a batch of linear systems, (B, N) in float64, given only products with the matrix."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from gemuot_torch.core.status import ConvergenceWarning, user_stacklevel

Product = Callable[[Tensor], Tensor]
# Conjugate gradients would end after N steps without rounding; with it, they can need a few times that.
STEPS_PER_UNKNOWN = 10
# Reading the residual waits for the device, so it is done only every so many steps.
CHECK_EVERY = 8
# GMRES keeps this many vectors before it starts afresh, at most so many times.
BASIS, RESTARTS = 120, 50


def warn_inexact(residual: Tensor) -> None:
    warnings.warn(
        f"the linear solve behind a gradient stopped at a relative residual of {residual.max().item():.2g}: "
        "the gradient may be inexact; use a larger eta or reg, or a smaller tau",
        ConvergenceWarning,
        stacklevel=user_stacklevel(),
    )


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    return (top / bottom).where(bottom != 0, 0)


def conjugate_gradients(
    product: Product, precondition: Product, right: Tensor, rtol: float, steps: int | None = None
) -> Tensor:
    """Solve a positive definite system. Given `steps`, take exactly so many, and never read the device."""
    scale = right.abs().amax(1, keepdim=True)
    solution, residual = torch.zeros_like(right), _ratio(right, scale)
    search = precondition(residual)
    size = first = (residual * search).sum(1, keepdim=True)
    for step in range(steps or STEPS_PER_UNKNOWN * right.shape[1] + CHECK_EVERY):
        running = size > rtol**2 * first
        if steps is None and step % CHECK_EVERY == 0 and not running.any():
            return solution * scale
        image = product(search)
        length = (size / (search * image).sum(1, keepdim=True)).where(running, 0)
        solution.addcmul_(length, search)
        residual = residual.addcmul(length, image, value=-1)
        smoothed = precondition(residual)
        size, before = (residual * smoothed).sum(1, keepdim=True), size
        search = smoothed.addcmul((size / before).where(running, 0), search)
    if steps is None:
        warn_inexact(_ratio(size, first).sqrt())
    return solution * scale


def _gmres_cycle(product: Product, residual: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """The best correction from one Krylov space, and the residual that it leaves."""
    length = residual.norm(dim=1, keepdim=True)
    basis = residual.new_zeros((len(residual), BASIS + 1, residual.shape[1]))
    hessenberg = residual.new_zeros((len(residual), BASIS + 1, BASIS))
    basis[:, 0] = _ratio(residual, length)
    for step in range(1, BASIS + 1):
        image, known = product(basis[:, step - 1]), basis[:, :step]
        for _ in range(2):  # One pass of Gram-Schmidt loses orthogonality.
            overlap = known @ image.unsqueeze(2)
            image = image - (overlap * known).sum(1)
            hessenberg[:, :step, step - 1] += overlap.squeeze(2)
        hessenberg[:, step, step - 1] = image.norm(dim=1)
        basis[:, step] = _ratio(image, hessenberg[:, step, step - 1, None])
        small = hessenberg[:, : step + 1, :step]
        mix = torch.linalg.pinv(small)[:, :, :1] * length.unsqueeze(2)
        left = residual - ((small @ mix) * basis[:, : step + 1]).sum(1)
        if not (left.norm(dim=1) > goal).any():
            break
    return (mix * known).sum(1), left


def gmres(product: Product, right: Tensor, rtol: float) -> Tensor:
    """Solve a system that need not be symmetric."""
    scale = right.abs().amax(1, keepdim=True)
    solution, residual = torch.zeros_like(right), _ratio(right, scale).nan_to_num(0)
    first = residual.norm(dim=1)
    for _ in range(RESTARTS):
        if not (residual.norm(dim=1) > rtol * first).any():
            return solution * scale
        correction, residual = _gmres_cycle(product, residual, rtol * first)
        solution += correction
    warn_inexact(_ratio(residual.norm(dim=1), first))
    return solution * scale
