"""Masks of any type as booleans, with warnings for the usual mix-ups."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

_MAX_FLAT_SHARE = 0.01  # of a mask's area; a soft border has next to no flat pixels
_MAX_BORDER_SHARE = 0.75


def binarize(masks: Tensor, names: Sequence[str]) -> Tensor:
    """Threshold ``(N, H, W)`` masks at 0.5, or at half the maximum for a range such as 0 to 255.

    A mask with negative values is taken for logits, and is thresholded at 0.5 too.
    """
    if masks.dtype == torch.bool:
        return masks
    values = masks.float()
    low, high = values.amin((1, 2), keepdim=True), values.amax((1, 2), keepdim=True)
    is_object = values > high.clamp_min(1).where(low >= 0, 1) / 2
    corner = values[:, 1:, 1:]
    is_flat = (corner == values[:, :-1, 1:]) & (corner == values[:, 1:, :-1])
    is_between = (corner > low.lerp(high, 0.1)) & (corner < low.lerp(high, 0.9))
    _warn_of_first(
        (is_flat & is_between).sum((1, 2)) > _MAX_FLAT_SHARE * is_object.sum((1, 2)),
        names,
        "has regions of several values, and only the brighter half counts; if they number "
        "objects, give a mask for each",
    )
    return is_object


def warn_if_inverted(masks: Tensor, names: Sequence[str]) -> None:
    """A plain background fits any object that fills the frame, so its score would not tell."""
    border = torch.cat([masks[:, 0], masks[:, -1], masks[:, :, 0], masks[:, :, -1]], dim=1)
    _warn_of_first(
        border.float().mean(1) > _MAX_BORDER_SHARE,
        names,
        "covers most of the image's border; if it marks the background, invert it",
    )


def _warn_of_first(is_suspect: Tensor, names: Sequence[str], problem: str) -> None:
    flags = is_suspect.tolist()
    if any(flags):
        warnings.warn(f"{names[flags.index(True)]} {problem}", stacklevel=3)
