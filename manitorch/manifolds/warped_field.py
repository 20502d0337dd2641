"""An edge field under a warp: a quick approximation to the edges of the warped pattern."""

import functools

import torch
from torch import Tensor

from manitorch.manifolds.pattern import WarpedPattern

# The rotation of an edge's doubled angle for a unit of each parameter. A shear rotates directions
# by half its value on average, and a change of aspect by nothing.
_ROTATION_RATES = {"angle": 2.0, "shear": 1.0}


class WarpedField(WarpedPattern):
    """A pattern of ``(2, H, W)`` vectors at doubled angle, which rotate as the pattern does."""

    _renders_complex = False

    def render(self, params: Tensor) -> Tensor:
        return _rotate(super().render(params), (params * self._rates).sum(1))

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        fields, jacobian = super().linearize(params)
        angles = (params * self._rates).sum(1)
        fields = _rotate(fields, angles)
        by_rotation = torch.stack([fields[:, 1], -fields[:, 0]], dim=1)
        jacobian = _rotate(jacobian, angles[:, None])
        return fields, jacobian.addcmul(self._rates[:, None, None, None], by_rotation[:, None])

    @functools.cached_property
    def _rates(self) -> Tensor:
        return self.pattern.new_tensor([_ROTATION_RATES.get(name, 0) for name in self.domain.names])


def _rotate(fields: Tensor, angles: Tensor) -> Tensor:
    """Rotate each vector of ``(..., 2, H, W)`` fields counter-clockwise as displayed."""
    cos, sin = angles.cos()[..., None, None], angles.sin()[..., None, None]
    x, y = fields.unbind(-3)
    return torch.stack([(cos * x).addcmul(sin, y), (cos * y).addcmul(sin, x, value=-1)], dim=-3)
