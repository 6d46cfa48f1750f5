"""How a module holds a fit whose sizes it cannot know beforehand, so that it is moved, saved and loaded."""

from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from gemuot_torch.core.tensors import working_dtype
from gemuot_torch.nn.maps.fitted import Fitted
from gemuot_torch.nn.maps.state import CALLABLE, KEYS, VERSION, Layout, layout_of, require_version, unpack
from gemuot_torch.nn.penalised import Penalised
from gemuot_torch.problem.penalties.public import Penalties


class Holder(Penalised):
    """The buffers named by `KEYS` are the last fit, and None before the first. Options serve the next one."""

    _version = VERSION
    metric: Any
    version: Tensor  # It is a tensor too, since formats such as safetensors drop a state's metadata.

    def __init__(self, penalty: Penalties | None, mass: Any) -> None:
        super().__init__(penalty, mass)
        for key in KEYS:
            self.register_buffer(key, torch.tensor(VERSION) if key == "version" else None)
        self._layout: Layout | None = None
        self._cast: torch.dtype | None = None  # What the user last cast the module to.

    def _hold(self, name: str, value: Any) -> None:
        if not isinstance(value, Tensor):
            setattr(self, name, value)
        elif value.requires_grad:
            raise ValueError(f"{name} requires a gradient, but a fit is held fixed: pass it detached")
        else:
            self.register_buffer(name, value.detach(), persistent=False)

    def _fitted(self) -> Layout:
        if self._layout is None:
            raise RuntimeError(
                "this TransportMap is not fitted: call fit(x, y) first, or load a fitted state_dict"
            )
        return self._layout

    def _item(self, item: int) -> Fitted:
        return unpack({key: getattr(self, key) for key in KEYS}, self._fitted(), item)

    def _install(self, state: Mapping[str, Tensor], device: torch.device, dtype: torch.dtype) -> None:
        """Copy a whole state, or raise and change nothing. A cast of the module overrides `dtype`."""
        layout, dtype = layout_of(state), self._cast or dtype
        if layout.metric == CALLABLE and not callable(self.metric):
            raise RuntimeError(
                "this state of TransportMap was fitted with a callable metric, which no state_dict holds: "
                f"pass the same callable as metric, in place of {self.metric!r}"
            )
        dtype = torch.float64 if dtype == torch.float64 and device.type != "mps" else torch.float32
        with torch.inference_mode(False):  # Or no later backward pass could use them.
            copies = {key: state[key].detach() for key in KEYS}
            for key, own in copies.items():
                copies[key] = own.to(dtype if own.is_floating_point() else own.dtype, copy=True).to(device)
        self._buffers.update(copies)
        self._layout = layout

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Half precision could not tell neighbours apart, let alone their potentials. So float32 stays."""
        narrow, wide = (fn(torch.empty(0, dtype=own, device="cpu")) for own in (torch.float16, torch.float32))
        self._cast = wide.dtype if narrow.dtype == wide.dtype else self._cast

        def carefully(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            if not tensor.is_floating_point():
                return tensor if moved.is_floating_point() else moved  # `Module.type` casts integers too.
            return moved if moved.itemsize >= 4 else tensor.float().to(moved.device)

        with torch.inference_mode(False):
            return nn.Module._apply(self, carefully, recurse)

    def _load_from_state_dict(self, state: Any, prefix: str, metadata: Any, *rest: Any) -> None:
        own = {key: state[prefix + key] for key in KEYS if prefix + key in state}
        require_version(max(metadata.get("version", VERSION), int(own.get("version", VERSION))))
        if own.keys() == {"version"}:
            self._buffers.update(dict.fromkeys(KEYS[1:]))
            self._layout = None
        elif own:
            given = next(iter(own.values())).device
            stay = not (metadata.get("assign_to_params_buffers") or self.version.is_meta)
            self._install(own, self.version.device if stay else given, working_dtype(*own.values()))
        # PyTorch still runs its hooks and reports stray keys, but must not undo the copies or their dtype.
        state = {**state, **{prefix + key: getattr(self, key) for key in own}}
        with torch.inference_mode(self.version.is_inference()):
            nn.Module._load_from_state_dict(self, state, prefix, metadata, *rest)

    def __getstate__(self) -> dict[str, Any]:
        """A pickle names no class of this folder."""
        return {**super().__getstate__(), "_layout": self._layout and tuple(self._layout)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        require_version(int(self.version) if not self.version.is_meta else VERSION)
        self._layout = state["_layout"] and Layout(*state["_layout"])
