"""The few angles and scales at which a coarse pattern stands for all of them, to a tolerance.

The distance between two poses depends only on the change from one to the other. So one row of the
manifold's distances places every template, and a symmetric pattern covers several angles with one.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.core.memory import require_memory
from manitorch.geometry.box import Domain
from manitorch.geometry.domain import Bounds
from manitorch.geometry.warps import Similarity
from manitorch.manifolds.base import model_of
from manitorch.manifolds.pattern import WarpedPattern, warp_of
from manitorch.scenes.poses import make_poses
from manitorch.scenes.stencil import INSIDE, Sketcher
from manitorch.scenes.sweep import Templates

LIKENESS = 0.93  # of any angle with its nearest template, and of any scale with its nearest
_FINER = 2  # the manifold's pixels to one of a template's; interpolation then blurs little
_MOST_GROWTH = 1.2  # from a scale to its template's; a descent would be long from farther
_GROWTHS = 32  # tried up to there


class Cover(NamedTuple):
    """Templates, the scales to sweep them at, and what they leave open."""

    templates: Templates
    scales: list[float]
    alike: ndarray  # for each of the turns round the circle, whether one template stands for both
    worst: float  # about the correlation of a perfect copy with its nearest template


def cover_of(
    sketcher: Sketcher,
    pivot: Tensor,
    spacing: float,
    blur: float,
    turns: Tensor,
    angle: Bounds | None,
    scale: Bounds | None,
) -> Cover:
    """Discretize the pattern at one resolution. ``turns`` go evenly round the circle from zero."""
    rows, columns = sketcher.whole.known.nonzero().unbind(1)
    height, width = sketcher.whole.known.shape
    x, y = pivot.tolist()
    radius = float(torch.hypot(columns - (width - 1) / 2 - x, rows - (height - 1) / 2 - y).max())
    side = 2 * math.ceil(radius / spacing) + 1
    fine = sketcher.about((x, y), spacing / _FINER, (_FINER * side + 1,) * 2, blur)

    inside = fine[-1] >= INSIDE
    centred = (fine[:-1] - fine[:-1, inside].mean(1)[:, None, None]) * inside
    shifts = (-_FINER, _FINER)
    domain = Domain({"angle": (0, math.tau), "shift_x": shifts, "shift_y": shifts, "scale": (1, 2)})
    manifold = WarpedPattern(centred, Similarity, domain)
    embedding, warp = model_of(manifold), warp_of(manifold)
    rest = embedding.points(warp.identity[None])[0]

    def likeness(**columns: Tensor) -> Tensor:
        poses = make_poses(warp, **columns)
        return torch.cat(
            [embedding.points(poses[part]) @ rest for part in embedding.chunks(len(poses))]
        )

    half = fine.new_tensor([_FINER / 2, -_FINER / 2])
    worst = float(likeness(shift_x=half.abs(), shift_y=half).min())
    angles, alike, scales = fine.new_zeros(1), np.zeros(len(turns), bool), [1.0]
    if angle is not None:
        # Turning back is as far as turning on, so half of the circle tells all.
        near = likeness(angle=turns[: len(turns) // 2 + 1]).numpy() >= LIKENESS
        alike = np.concatenate([near, near[-2:0:-1]])
        wanted = (turns <= angle[1] - angle[0]).numpy()
        angles, worst = angle[0] + turns[covering(wanted, alike)], worst - (1 - LIKENESS) / 2
    if scale is not None:
        growths = _MOST_GROWTH ** (torch.arange(1, _GROWTHS + 1, device="cpu") / _GROWTHS)
        steps = max(int((likeness(scale=growths.float()) >= LIKENESS).cumprod(0).sum()), 1)
        count = math.ceil(math.log(scale[1] / scale[0]) / (2 * math.log(growths[steps - 1])))
        scales = [scale[0] * (scale[1] / scale[0]) ** ((k + 0.5) / count) for k in range(count)]
        worst -= (1 - LIKENESS) / 2
    return Cover(_rendered(fine, angles, side), scales, alike, worst)


def covering(wanted: ndarray, near: ndarray) -> list[int]:
    """Few of the ``wanted`` places on a circle, so that each lies at a ``near`` offset from one."""
    left, chosen = wanted.copy(), []
    reach = len(near) // 2 if near.all() else max(int(near.argmin()) - 1, 0)
    while left.any():
        first = int(left.argmax())
        # As far ahead as still covers the first, or the middle of a stretch that ends sooner.
        stretch = int(np.append(left[first : first + 2 * reach + 1], False).argmin())
        chosen.append(place := first + (stretch - 1) // 2)
        left &= ~np.roll(near, place)
        left[first : first + stretch] = False
    return chosen


def _rendered(fine: Tensor, angles: Tensor, side: int) -> Templates:
    shape = (len(angles), len(fine) - 1, side, side)
    what = f"a pattern that takes {len(angles):,} templates of {side} x {side} pixels"
    remedy = "crop a long thin one shorter or wider, or narrow its range of angles"
    require_memory(math.prod(shape) * (fine.element_size() + 1), fine.device, what, remedy)
    # A manifold antialiases only if its domain has scales below 1. The pattern is blurred already.
    domain = Domain({"angle": (0, math.tau), "scale": (1, 2)})
    manifold = WarpedPattern(fine, Similarity, domain, (side, side), normalize="none")
    model = model_of(manifold)
    poses = make_poses(warp_of(manifold), angle=angles, scale=torch.full_like(angles, 1 / _FINER))
    values = fine.new_empty(shape)
    masks = torch.empty_like(values[:, 0], dtype=torch.bool)
    for part in model.chunks(len(poses)):
        planes = model.points(poses[part]).view(-1, len(fine), side, side)
        own, kept = planes[:, :-1], planes[:, -1:] >= INSIDE
        means = (own * kept).sum((2, 3), keepdim=True) / kept.sum((2, 3), keepdim=True)
        centred = (own - means) * kept
        values[part] = torch.nn.functional.normalize(centred.flatten(1)).view_as(centred)
        masks[part] = kept[:, 0]
    return Templates(angles, values, masks)
