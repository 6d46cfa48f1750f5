"""The simulated device with Triton's kernels on it, run by Triton's interpreter. Needs TRITON_INTERPRET=1.

The interpreter runs a program as one thread, so a race changes none of its results. `races` finds those
from the addresses that a program touches between two barriers.
"""

from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from torch.utils._python_dispatch import _disable_current_modes
from triton.runtime import interpreter

from gemuot_torch.costs import dense
from tests.simulated_device import OnDevice, simulated_device

BUILDER = interpreter.interpreter_builder


class Launch(NamedTuple):
    """A kernel, and how many operations and waits came before it."""

    name: str
    operations: int
    waits: int


@contextmanager
def quick_interpreter():
    """It redefines the language at each call of a function, where once a launch is enough."""
    run, define, defined = interpreter.GridExecutor.__call__, interpreter._patch_lang, {}

    def define_once(function):
        library = function.__module__.startswith("triton.")  # Its functions see the language by another name.
        if library not in defined:
            defined[library] = define(function)
        return defined[library]

    def launch(*arguments, **options):
        defined.clear()
        with np.errstate(all="ignore"):
            run(*arguments, **options)

    with (
        patch.object(interpreter.GridExecutor, "__call__", launch),
        patch.object(interpreter, "_patch_lang", define_once),
        patch.object(BUILDER, "options", replace(BUILDER.options, sanitize_overflow=False)),
    ):
        yield


@contextmanager
def interpreted_device():
    """`simulated_device`, on which a launch counts as an operation. `waits.launches` lists them too."""
    run = interpreter.GridExecutor.__call__

    def launch(kernel, *arguments, **options):
        waits.launches.append(Launch(kernel.fn.__name__, len(waits.operations), len(waits)))
        waits.operations.append(kernel.fn.__name__)
        tensors = [own for own in arguments if isinstance(own, torch.Tensor)]
        assert all(isinstance(own, OnDevice) and own.is_contiguous() for own in tensors)
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            run(kernel, *(getattr(own, "hidden", own) for own in arguments), **options)

    with (
        patch.object(interpreter.GridExecutor, "__call__", launch),
        patch.object(dense, "on_fused_cuda", lambda tensor: isinstance(tensor, OnDevice)),
        simulated_device() as waits,
    ):
        waits.launches = []
        yield waits


@contextmanager
def races():
    """Yields a growing list: an entry whenever a program, with no barrier between, touches what it stored
    or stores over what it read. Which thread did is ignored, since that is the compiler's choice.
    """
    found, read, stored = [], set(), set()

    def after(name, note):
        plain = getattr(BUILDER, name)
        return patch.object(BUILDER, name, lambda *arguments: note(*arguments) or plain(*arguments))

    def touch(pointers, mask, own, *others):
        places = set(pointers.data[np.broadcast_to(mask.data, pointers.data.shape).astype(bool)].tolist())
        found.extend(min(places & other) for other in others if not places.isdisjoint(other))
        own.update(places)

    def forget(*_):
        read.clear()
        stored.clear()

    with (
        after("create_masked_load", lambda pointers, mask, *_: touch(pointers, mask, read, stored)),
        after(
            "create_masked_store",
            lambda pointers, _, mask, *rest: touch(pointers, mask, stored, read, stored),
        ),
        after("create_barrier", forget),
        after("set_grid_idx", forget),
    ):
        yield found
