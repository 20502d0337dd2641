"""A manifold from any batched torch function."""

from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds.base import Manifold
from manitorch.metrics.features import Features


class FunctionManifold(Manifold):
    """The signals that ``function`` makes of ``(B, d)`` parameters.

    Args:
        function: maps ``(B, d)`` to ``(B, ...)``. An ``nn.Module`` moves and trains with the
            manifold; tensors that a plain function closes over stay where they are.
        domain: the parameters.
        normalize, mask, features: as for :class:`Manifold`.

    Example:
        >>> from manitorch import Domain
        >>> import torch
        >>> time = torch.linspace(0, 1, 200)
        >>> tones = FunctionManifold(lambda p: torch.sin(p * time), Domain({"rate": (10, 40)}))
        >>> tones.signal_shape
        (200,)
    """

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        domain: BaseDomain,
        *,
        normalize: str = "l2",
        mask: Any = None,
        features: Features | None = None,
    ) -> None:
        if not callable(function):
            raise TypeError(f"function must be callable, not {type(function).__name__}")
        super().__init__(domain, normalize=normalize, mask=mask, features=features)
        if isinstance(function, nn.Module):
            state = (*function.parameters(), *function.buffers())
            floats = [t.real for t in state if t.is_floating_point() or t.is_complex()]
            if floats:
                self.to(floats[0])
        self.function = function

    def render(self, params: Tensor) -> Tensor:
        return self.function(params)
