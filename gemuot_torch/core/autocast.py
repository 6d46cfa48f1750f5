"""Keeps autocast out of the backward pass of code that is not ours, such as a callable metric.

Autocast acts on the operations of a backward pass that runs inside it, even if it was off in the forward
pass, and `torch.compile` traces the backward pass inside it. So the nodes of that part of the autograd graph
get hooks, which turn it off while each of them runs.
"""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from gemuot_torch.core.operators import composite
from gemuot_torch.core.private import layers

_MARK = "gemuot_torch: no autocast"


def _nodes(tensors: Iterable[Tensor | None]) -> list[Any]:
    found = (layer.grad_fn for tensor in tensors if tensor is not None for layer in layers(tensor))
    return [node for node in found if node is not None]


def _hook(node: Any, ends: list[Any], kind: str) -> None:
    """Hook a node, which hooks those after it when it runs, as far as the `ends`."""
    if node is None or node in ends or _MARK in node.metadata:
        return
    following = [other for other, _ in node.next_functions]
    if not following:
        return
    node.metadata[_MARK] = True

    def before(_: Any) -> None:
        torch.set_autocast_enabled(kind, False)  # The engine restores the thread's state after each node.

    def after(made: tuple[Tensor | None, ...], given: tuple[Tensor | None, ...]) -> None:
        for other in following:
            _hook(other, ends, kind)
        for other in _nodes(made):  # With create_graph, the nodes of the next derivative.
            _hook(other, ends + _nodes(given), kind)

    node.register_prehook(before)
    node.register_hook(after)


@composite("without_autocast(Tensor output, Tensor[] inputs)", 1)
def backward_in_full_precision(output: Tensor, inputs: list[Tensor]) -> Tensor:
    """`output`, with autocast off in every backward pass between it and the inputs or the leaves."""
    if output.device.type != "meta":
        for node in _nodes([output]):
            _hook(node, _nodes(inputs), output.device.type)
    return output.view_as(output)
