"""A feature function, the user's or a built-in one, with its checks and its derivative."""

from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor, nn

from manitorch.metrics.edge_features import edge_features, require_images
from manitorch.metrics.normalization import binary_mask

Features = Callable[[Tensor], Tensor] | Literal["edges"]


class FeatureExtractor(nn.Module):
    """Applies ``function`` to signals that are zeroed outside the mask.

    The mask comes first, since a feature would otherwise mix in the values that it leaves out.
    """

    mask: Tensor | None

    def __init__(self, function: Features, mask: Any, device: torch.device) -> None:
        super().__init__()
        self.is_edges = isinstance(function, str) and function == "edges"
        if not (self.is_edges or callable(function)):
            raise TypeError(
                "features must be a function or module that takes a batch of signals, 'edges' or "
                f"None; got {function!r}"
            )
        self.function = function
        self.register_buffer("mask", None if mask is None else binary_mask(mask).to(device))
        self._has_forward_mode = True  # until an operator says otherwise

    def forward(self, signals: Tensor) -> Tensor:
        """``(B, ...)`` features, real or complex, in the precision of the signals."""
        # Always a copy, since a module may work in place, as ReLU(inplace=True) does.
        inputs = signals.clone() if self.mask is None else signals * self.mask
        # A module keeps its own type and device until the manifold is moved.
        weight = next(self.parameters(), None)
        if weight is not None and weight.is_floating_point() and not inputs.is_complex():
            inputs = inputs.to(weight)
        if isinstance(self.function, str):
            return edge_features(inputs, self.mask)
        features = self.function(inputs)
        if not isinstance(features, Tensor):
            raise TypeError(f"features must return one tensor, not {type(features).__name__}")
        if features.ndim < 2 or features.shape[0] != signals.shape[0]:
            raise ValueError(
                f"features must return a (B, ...) batch; for signals of shape "
                f"{tuple(signals.shape)} it returned {tuple(features.shape)}"
            )
        precision = signals.real.dtype
        dtype = precision.to_complex() if features.is_complex() else precision
        return features.to(signals.device, dtype)

    def require_suitable(self, signal_shape: tuple[int, ...], is_complex: bool = False) -> None:
        """Refuse signals that a built-in function cannot take."""
        if self.is_edges:
            require_images(signal_shape, is_complex, self.mask)

    def probe(self, signals: Tensor) -> Tensor:
        """``forward`` for a first call, whose failure most likely comes from the input's shape."""
        self.require_suitable(tuple(signals.shape[1:]), signals.is_complex())
        try:
            return self(signals)
        except RuntimeError as error:
            hint = ""
            if signals.ndim == 3:
                hint = "; for a Conv2d, add a channel axis with nn.Unflatten(1, (1, -1))"
            raise ValueError(
                f"features fails on a batch of signals of shape {tuple(signals.shape)} "
                f"({error}){hint}"
            ) from error

    def linearize(self, signals: Tensor, jacobian: Tensor) -> tuple[Tensor, Tensor]:
        """The features and their ``(B, d, ...)`` Jacobian, from the signals and theirs."""
        if self.is_edges:  # a user's function may not allow vmap, which spares repeating signals

            def along(directions: Tensor) -> Any:
                return torch.func.jvp(self, (signals,), (directions,))

            out_dims: Any = (None, 1)  # the features are the same for every direction
            return torch.vmap(along, in_dims=1, out_dims=out_dims)(jacobian)
        count, dimensions = jacobian.shape[:2]
        repeated = signals.repeat_interleave(dimensions, 0)
        features, derivatives = self._directional_derivatives(repeated, jacobian.flatten(0, 1))
        return features[::dimensions], derivatives.unflatten(0, (count, dimensions))

    def _directional_derivatives(
        self, signals: Tensor, directions: Tensor
    ) -> tuple[Tensor, Tensor]:
        if self._has_forward_mode:
            try:
                features, derivatives = torch.func.jvp(self, (signals,), (directions,))[:2]
                # A norm or a root has no derivative at zero, where a blank background lies.
                return features, derivatives.nan_to_num(0, 0, 0)
            except RuntimeError as error:  # an error in the function itself is raised again below
                self._has_forward_mode = not isinstance(error, NotImplementedError)
        # Central differences, with a step that is small beside each signal.
        ratios = signals.flatten(1).norm(dim=1) / directions.flatten(1).norm(dim=1)
        steps = ratios.nan_to_num(1, 1).masked_fill(ratios == 0, 1)
        steps = steps * torch.finfo(steps.dtype).eps ** (1 / 3)
        offsets = directions * steps.view(-1, *[1] * (signals.ndim - 1))
        changes = self(signals + offsets) - self(signals - offsets)
        return self(signals), changes / (2 * steps.view(-1, *[1] * (changes.ndim - 1)))
