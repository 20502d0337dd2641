"""Noticing signals that fill their frames, as those of a stack do.

A pattern that fills its own frame leaves blank margins when it moves. If the signals have none,
projection favours the poses that cover the canvas, whatever the true ones are.
"""

import warnings

import torch
from torch import Tensor

from manitorch.manifolds.base import Manifold
from manitorch.manifolds.pattern import WarpedPattern, coverage, has_bright_border
from manitorch.metrics.normalization import Normalization, flat_mask

_CHECKED_SIGNALS = 8
_MAX_DARK_MARGIN = 0.4  # its mean magnitude, relative to that of the whole signal
_MIN_OUTLINE_CONTRAST = 0.7  # relative to the render's; signals with less do not show the outline
_MIN_OUTLINE_LENGTH = 0.05  # relative to that of typical poses; a shorter one tells nothing
_MAX_EXACT_RESIDUAL = 1e-4  # as a fraction of the variance; such a fit is right anyway

FULL_FRAMES = (
    "the pattern fills its frame and so leaves blank margins when it moves, but the signals have "
    "none, so their poses may be far off; use register for the frames of a stack, Locator for a "
    "pattern among clutter, or a mask of the pixels that every pose covers"
)


@torch.no_grad()
def warn_of_full_frames(manifold: Manifold, signals: Tensor, params: Tensor) -> None:
    """Warn unless the signals show the pattern's outline where their ``params`` put it."""
    if not (isinstance(manifold, WarpedPattern) and has_bright_border(manifold)):
        return
    params = params[:_CHECKED_SIGNALS].detach()
    mask = flat_mask(manifold.mask, manifold.signal_shape, params).view(manifold.signal_shape)
    signals = signals[: len(params)].to(params)
    covered = coverage(manifold, params)
    # A blurred object, or one of another shape, lacks the outline too, but has a dark background.
    margins = (covered == 0) * mask
    brightness = (signals.abs() * mask).sum() / (len(params) * mask.sum())
    is_dark = (signals.abs() * margins).sum() < _MAX_DARK_MARGIN * brightness * margins.sum()

    normalize = Normalization("zncc", manifold.mask)
    signals, renders = (
        normalize(images, params.dtype).view_as(images)
        for images in (signals, manifold.render(params))
    )
    outlines = _gradients(covered, mask)
    correlations = (signals * renders).flatten(1).sum(1)
    shown = (_gradients(signals, mask) * outlines).sum(1) * correlations.sign()
    expected = (_gradients(renders, mask) * outlines).sum(1) * correlations.abs()

    probes = manifold.domain.quasi_random(_CHECKED_SIGNALS)
    typical_length = _gradients(coverage(manifold, probes), mask).abs().sum(1).mean()
    hides_outline = outlines.abs().sum(1).mean() < _MIN_OUTLINE_LENGTH * typical_length
    lacks_outline = (shown * expected.sign()).sum() < _MIN_OUTLINE_CONTRAST * expected.abs().sum()
    is_inexact = (correlations != 0) & (1 - correlations.square() > _MAX_EXACT_RESIDUAL)
    if (typical_length > 1) & is_inexact.any() & ~is_dark & (hides_outline | lacks_outline):
        warnings.warn(FULL_FRAMES, stacklevel=5)  # the caller of project


def _gradients(images: Tensor, mask: Tensor) -> Tensor:
    """The differences between neighbouring pixels of the mask, as rows."""
    along_x = images.diff(dim=-1) * (mask[..., 1:] * mask[..., :-1])
    along_y = images.diff(dim=-2) * (mask[..., 1:, :] * mask[..., :-1, :])
    return torch.cat([along_x.flatten(1), along_y.flatten(1)], dim=1)
