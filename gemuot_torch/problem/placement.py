"""Whether a call on a device is solved there or on the host, and its way to the host: see docs/cuda.md."""

from collections.abc import Sequence

from torch import Tensor

from gemuot_torch.core.transfer import HOST, carried, moved
from gemuot_torch.problem.call import Call


def _left_to_eta(call: Call) -> bool:
    """Whether the options leave it to η where the call is solved."""
    return call.settings.method == "auto" and not call.settings.has_tolerance


def with_eta_known(call: Call) -> Call:
    """If it decides the place, learn whether η is 0. Only an η that came as a tensor must be read."""
    if call.unregularised is not None or call.a.is_cpu or call.a.is_mps or not _left_to_eta(call):
        return call
    return call._replace(unregularised=not call.eta.any())


def goes_to_host(call: Call) -> bool:
    """Whether the call is on a device, and is known to be solved on the host."""
    if call.a.is_cpu:
        return False
    if call.a.is_mps:  # Every certificate needs float64.
        return True
    exact = call.settings.method == "simplex" or (_left_to_eta(call) and bool(call.unregularised))
    return exact and not call.cost.needs_device(call.batch)


def on_host(call: Call, others: Sequence[Tensor] = ()) -> tuple[Call, list[Tensor]]:
    """The same problem on the host, and the other tensors too, by one copy. Its cost may change form."""
    cargo, rest = call.cost.cargo(call.batch), call.tensors()[len(call.cost.labels) :]
    copies = moved([*cargo, *rest, *others], HOST)
    cost, end = call.cost.landed(copies[: len(cargo)]), len(cargo) + len(rest)
    return call._replace(cost=cost).over([*cost.tensors, *copies[len(cargo) : end]]), copies[end:]


def carried_to_host(call: Call, others: Sequence[Tensor]) -> tuple[Call, list[Tensor]]:
    """As `on_host`, but with the call's own tensors and their gradients, and with any support."""
    own, support = call.tensors(), call.support or ()
    copies = carried([*own, *support, *others], HOST)
    end = len(own) + len(support)
    call = call._replace(support=call.support and call.support._make(copies[len(own) : end]))
    return call.over(copies[: len(own)]), copies[end:]
