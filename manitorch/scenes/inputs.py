"""A user's patterns, masks and scenes, checked and brought to the types that the search reads."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.checks import as_float, as_number, as_tensor
from manitorch.core.limits import require_scene_fits
from manitorch.geometry.domain import Bounds
from manitorch.kernels.dispatch import has_kernels
from manitorch.metrics.normalization import binary_mask

_MIN_SIDE = 3  # pixels; a shorter side gives no image gradients
_MIN_PIXELS = 16  # fewer would match anything
_MIN_INSTANCE_SIDE = 2  # pixels along the longer side of the smallest instance
_MAX_TILT = 1.45  # radians; it leaves an eighth of a pattern's width
_MAX_CHANNELS = 4  # a last axis this short, after two longer ones, holds colours
_MIN_RELATIVE_STD = 4  # in units of eps: a pattern that varies by less shows only rounding
_SAFE_RANGE = (1e-9, 1e9)  # magnitudes whose squares, and sums of them, float32 holds
# Relative to the peak; the squares of smaller values underflow once the peak is scaled to 1.
_MIN_RATIO = 1e-15


def check_patterns(patterns: Any, masks: Any) -> dict[str, tuple[Tensor, Tensor]]:
    """Each class's name, pattern and ``(H, W)`` mask."""
    named = _by_name(patterns, "patterns")
    masks_by_name = _by_name(masks, "mask")
    several = named is not None
    if named is None:
        named = {"0": patterns}
    if masks_by_name is None:
        masks_by_name = dict.fromkeys(named, masks)
    elif not isinstance(masks, Mapping):
        if len(masks) != len(named):
            raise ValueError(f"mask has {len(masks)} items for {len(named)} patterns")
        masks_by_name = dict(zip(named, masks, strict=True))
    if unknown := masks_by_name.keys() - named.keys():
        raise ValueError(f"mask names {sorted(unknown)}, which are not among {list(named)}")
    checked = {
        name: _check_pattern(
            pattern, masks_by_name.get(name), f"pattern {name!r}" if several else "pattern"
        )
        for name, pattern in named.items()
    }
    kinds = {name: (len(to_chw(image, name)), image.device) for name, (image, _) in checked.items()}
    if len(set(kinds.values())) > 1:
        raise ValueError(f"the patterns must have the same channels and device, got {kinds}")
    return checked


def check_tilt(tilt: Any) -> float | None:
    """The largest tilt as a float."""
    if tilt is None:
        return None
    if isinstance(tilt, tuple | list):
        raise TypeError(f"tilt is one number, the largest angle in any direction, got {tilt}")
    if not 0 <= (angle := as_number(tilt, "tilt")) <= _MAX_TILT:
        raise ValueError(
            f"tilt is in radians and must lie between 0 and {_MAX_TILT} "
            f"({math.degrees(_MAX_TILT):.0f} degrees), got {tilt}"
        )
    return angle


def to_chw(image: Tensor, name: str) -> Tensor:
    """An ``(H, W)`` or ``(C, H, W)`` image as the latter."""
    return image.view(_chw_shape(tuple(image.shape), name))


def normalize_pattern(
    pattern: Tensor, mask: Tensor, levels: tuple[float, ...]
) -> tuple[Tensor, Tensor]:
    """A pattern as float32 ``(C, H, W)`` planes, centred and of unit peak within the mask.

    Also gives the grey ``levels`` in those units, as ``(L, C, 1, 1)``.
    """
    planes = to_chw(pattern, "pattern").double() * mask
    magnitude = planes.abs().max()
    planes /= magnitude
    means = planes.sum((1, 2), keepdim=True) / mask.sum()
    planes = (planes - means) * mask
    peak = planes.abs().max()
    scaled_levels = planes.new_tensor(levels).view(-1, 1, 1, 1) / magnitude - means
    return (planes / peak).float(), (scaled_levels / peak).float()


def scene_planes(scene: Any, pattern: Tensor) -> Tensor:
    """``(C, H, W)`` planes on the pattern's device. Bytes and ordinary float32 are not copied."""
    # The shape comes first, since making a tensor may copy a whole file.
    scene = scene if hasattr(scene, "shape") else as_tensor(scene, "scene")
    shape = _chw_shape(tuple(scene.shape), "scene")
    channels = len(to_chw(pattern, "pattern"))
    if shape[0] != channels:
        raise ValueError(
            f"scene has {shape[0]} channels, but the pattern has {channels}; load both in "
            "colour or both in grey, and pass one scene at a time"
        )
    if min(shape[1:]) < _MIN_SIDE:
        raise ValueError(f"scene needs {_MIN_SIDE} pixels each way, got {shape}")
    require_scene_fits(*shape[1:])
    planes = as_tensor(scene, "scene").detach().view(shape)
    if planes.dtype == torch.uint8:
        planes = planes.to(pattern.device).contiguous()
        return planes if has_kernels(planes.device) else planes.float()
    if planes.element_size() <= 2 or planes.dtype == torch.float32:
        planes = planes.float()
    elif planes.dtype in (torch.uint32, torch.uint64):  # torch has no arithmetic for these
        planes = planes.cpu().double()
    planes = planes.contiguous()
    low, high = torch.stack(planes.aminmax()).tolist()
    if not (math.isfinite(low) and math.isfinite(high)):
        raise ValueError("scene holds NaN or infinite values; replace them with its median")
    peak = max(-low, high)
    drowned = _MIN_RATIO * peak
    if peak > _SAFE_RANGE[1] and ((-drowned < planes) & (planes < drowned) & (planes != 0)).any():
        raise ValueError(
            f"scene holds values of magnitude {peak:.3g}, which drown its others; if they mark "
            "missing data, replace them with its median"
        )
    if planes.dtype != torch.float32 or not _SAFE_RANGE[0] < peak < _SAFE_RANGE[1]:
        # The score ignores gain and offset, so they may as well suit float32.
        offset = min(max(low, 0), high)
        planes = _rescale_to_float32(planes, offset, max(high - offset, offset - low) or 1)
    return planes.to(pattern.device)


def require_room(
    scene: Tensor,
    pattern: Tensor,
    angle: Bounds | None,
    scale: Bounds | None,
    tilt: float | None,
    subject: str,
) -> None:
    """Refuse a scene that holds the pattern at none of its angles, scales and tilts."""
    height, width = pattern.shape[-2:]
    rows, columns = scene.shape[1:]
    min_scale = (scale[0] if scale else 1) * math.cos(tilt or 0)
    if math.hypot(height, width) * min_scale <= min(rows, columns):
        return
    low, high = angle or (0, 0)
    quarters = np.arange(math.ceil(low / (math.pi / 2)), high // (math.pi / 2) + 1) * (math.pi / 2)
    angles = np.concatenate([np.linspace(low, high, 360), quarters])
    cos, sin = np.abs(np.cos(angles)) * min_scale, np.abs(np.sin(angles)) * min_scale
    excess = np.maximum(width * cos + height * sin - columns, width * sin + height * cos - rows)
    if excess.min() > 0.5:
        raise ValueError(
            f"{subject} of {width} x {height} pixels is larger than the scene of {columns} x "
            f"{rows}; check which is which, or allow a smaller scale"
        )


def require_visible(pattern: Tensor, scale: Bounds, subject: str) -> None:
    """Refuse a scale at which a pattern has too few pixels to be told from anything else."""
    side = max(pattern.shape[-2:])
    if scale[0] * side < _MIN_INSTANCE_SIDE:
        raise ValueError(
            f"scale={scale} shrinks {subject} from {side} pixels to {scale[0] * side:.2g}; "
            f"start the range above {_MIN_INSTANCE_SIDE / side:.2g}"
        )


def _chw_shape(shape: tuple[int, ...], name: str) -> tuple[int, ...]:
    if len(shape) not in (2, 3) or not math.prod(shape):
        raise ValueError(f"{name} must be (H, W) or (C, H, W), got {shape}")
    if len(shape) == 3 and shape[2] <= _MAX_CHANNELS < min(shape[:2]):
        raise ValueError(
            f"{name} of shape {shape} has its colours last; move them first with permute(2, 0, 1)"
        )
    return shape if len(shape) == 3 else (1, *shape)


def _rescale_to_float32(planes: Tensor, offset: float, scale: float) -> Tensor:
    """``(planes - offset) / scale`` as float32, a strip at a time, to save a float64 copy."""
    single = torch.empty_like(planes, dtype=torch.float32)
    for part in chunking.chunks(planes.shape[1], planes[:, 0].numel(), planes.device):
        values = planes[:, part] - offset
        single[:, part] = (values if values.is_floating_point() else values.float()) / float(scale)
    return single


def _by_name(given: Any, name: str) -> dict[str, Any] | None:
    """Several images by name, or ``None`` for one, which may be a list of rows."""
    if isinstance(given, Mapping):
        named = {str(key): image for key, image in given.items()}
    elif isinstance(given, list | tuple) and not any(map(_is_row, given)):
        named = {str(position): image for position, image in enumerate(given)}
    else:
        return None
    if len(named) != len(given) or not (named or name == "mask"):
        raise ValueError(f"{name} must hold at least one image, each under its own name")
    return named


def _is_row(item: Any) -> bool:
    if item is None:
        return False
    item = item if hasattr(item, "shape") else as_tensor(item, "each pattern and mask")
    return len(item.shape) < 2


def _check_pattern(given: Any, mask: Any, name: str) -> tuple[Tensor, Tensor]:
    is_missing = None
    if isinstance(given, np.ma.MaskedArray):
        is_missing = as_tensor(np.ma.getmaskarray(given), name)
        given = given.filled(0)
    pattern = as_float(given, name).detach()
    planes = to_chw(pattern, name)
    size = tuple(planes.shape[1:])
    in_mask = torch.ones_like(planes[0], dtype=torch.bool) if mask is None else binary_mask(mask)
    in_mask = in_mask[0] if in_mask.ndim == 3 and len(in_mask) == 1 else in_mask
    if in_mask.shape != size:
        raise ValueError(f"mask has shape {tuple(in_mask.shape)}, but {name} has the size {size}")
    in_mask = in_mask.to(planes.device)
    if is_missing is not None:
        in_mask = in_mask & ~to_chw(is_missing, name).any(0)
    values = planes[:, in_mask]
    if min(size) < _MIN_SIDE or values.shape[1] < _MIN_PIXELS:
        raise ValueError(
            f"{name} is too small to find; it needs {_MIN_SIDE} pixels each way, and "
            f"{_MIN_PIXELS} in all within its mask"
        )
    low, high = values.aminmax(dim=1)
    if (high - low <= _MIN_RELATIVE_STD * torch.finfo(values.dtype).eps * high.abs()).all():
        remedy = "crop it" if in_mask.all() else "widen its mask"
        raise ValueError(
            f"{name} is flat, so nothing correlates with it; {remedy} to take in edges"
        )
    return pattern, in_mask
