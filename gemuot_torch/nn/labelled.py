"""Checks the four tensors of a `DomainAdaptationLoss`, whose labels are classes or real numbers."""

import torch
from torch import Tensor

from gemuot_torch.core.operators import operator

REGRESSION = "for real-valued labels, construct the loss with label_cost='squared'"


def _require_tensor(
    name: str, tensor: Tensor, dimensions: tuple[int, ...], source: Tensor, hint: str = ""
) -> None:
    if not isinstance(tensor, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(tensor).__name__}")
    if tensor.ndim not in dimensions or tensor.numel() == 0:
        allowed = " or ".join(f"{own}-D" for own in dimensions)
        raise ValueError(f"{name} must be {allowed} and not empty, got shape {tuple(tensor.shape)}{hint}")
    if tensor.device != source.device:
        raise ValueError(f"{name} is on {tensor.device}, but source_features is on {source.device}")
    if tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")


def check_shapes(source: Tensor, labels: Tensor, target: Tensor, outputs: Tensor, squared: bool) -> None:
    """`outputs` are the target's logits, or if the label cost is `squared`, its predictions."""
    hint = "" if squared else f": {REGRESSION}"
    _require_tensor("source_features", source, (2,), source)
    _require_tensor("source_labels", labels, (1, 2) if squared else (1,), source, hint)
    if labels.is_floating_point() and not squared:
        raise TypeError(f"source_labels must be integer class indices, got {labels.dtype}{hint}")
    _require_tensor("target_features", target, (2,), source)
    _require_tensor("target_logits", outputs, (1, 2) if squared else (2,), source, hint)
    if labels.shape[0] != source.shape[0]:
        raise ValueError(
            f"source_labels has {len(labels)} entries, but source_features has {len(source)} rows"
        )
    if outputs.shape[0] != target.shape[0]:
        raise ValueError(f"target_logits has {len(outputs)} rows, but target_features has {len(target)}")
    if target.shape[1] != source.shape[1]:
        raise ValueError(
            f"target_features has width {target.shape[1]}, but source_features {source.shape[1]}"
        )


def class_labels(
    source: Tensor, labels: Tensor, target: Tensor, logits: Tensor, check: bool
) -> tuple[Tensor, Tensor]:
    """The labels as indices, and the logits."""
    return _checked_labels(source, labels.long(), target, logits) if check else labels.long(), logits


def real_labels(
    source: Tensor, labels: Tensor, target: Tensor, predictions: Tensor, check: bool
) -> tuple[Tensor, Tensor]:
    """The labels, (n, k), and the predictions, (m, k). A vector has k = 1."""
    rows, guesses = (own.unsqueeze(1) if own.ndim == 1 else own for own in (labels, predictions))
    if rows.shape[1] != guesses.shape[1]:
        raise ValueError(
            "target_logits must hold one prediction for each number of a label with label_cost='squared', "
            f"but its shape is {tuple(predictions.shape)} and that of source_labels {tuple(labels.shape)}"
        )
    return rows + _checked_zeros(source, rows, target, guesses) if check else rows, guesses


def _require_rows(source: Tensor, target: Tensor, others: dict[str, Tensor]) -> None:
    """Raise at the first row with a feature that is not finite, or that breaks one of the other rules."""
    valid = {
        "source_features must be finite": source.isfinite().all(-1),
        "target_features must be finite": target.isfinite().all(-1),
        **others,
    }
    if not torch.cat(list(valid.values()), -1).all():  # one host read when all is well
        rule, rows = next((rule, rows) for rule, rows in valid.items() if not rows.all())
        raise ValueError(f"{rule}, which fails at row {int(rows.logical_not().nonzero()[0, -1])}")


def _like_labels(source: Tensor, labels: Tensor, *_: Tensor) -> Tensor:
    return labels.new_empty(labels.shape)


@operator("checked_labels(Tensor source, Tensor labels, Tensor target, Tensor logits)", 1, _like_labels)
def _checked_labels(source: Tensor, labels: Tensor, target: Tensor, logits: Tensor) -> Tensor:
    """Raises at a bad value. As an operator, it does so in compiled code and under `vmap` too."""
    classes = logits.shape[-1]
    rules = {
        f"source_labels must lie in [0, {classes})": (labels >= 0) & (labels < classes),
        "target_logits must have a finite maximum and no NaN": logits.amax(-1).isfinite(),
    }
    _require_rows(source, target, rules)
    return labels.clone(memory_format=torch.contiguous_format)


@operator("checked_zeros(Tensor source, Tensor labels, Tensor target, Tensor predictions)", 1, _like_labels)
def _checked_zeros(source: Tensor, labels: Tensor, target: Tensor, predictions: Tensor) -> Tensor:
    """The same for real labels. It gives zeros to add to them, since a copy would lose their gradient."""
    rules = {
        "source_labels must be finite": labels.isfinite().all(-1),
        "target_logits must hold finite predictions": predictions.isfinite().all(-1),
    }
    _require_rows(source, target, rules)
    return labels.new_zeros(labels.shape)
