"""A user's photograph, masks, boxes and poses, checked and brought to the estimator's device."""

import math
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from manitorch.core.checks import as_float, as_tensor
from manitorch.core.labels import class_positions
from manitorch.core.limits import require_scene_fits
from manitorch.objects.masks import binarize, warn_if_inverted
from manitorch.objects.poses import Poses, Spheres, centres_in_camera
from manitorch.scenes.inputs import to_chw

_ROTATION_TOLERANCE = 0.05  # of R R^T - I; some public annotations are off by a hundredth


def check_image(image: Any, like: Tensor) -> Tensor:
    """The image as ``(3, H, W)`` values of the device and type of ``like``, with a peak of 1."""
    planes = to_chw(as_tensor(image, "image").detach(), "image")
    if len(planes) not in (1, 3):
        raise ValueError(f"image must be grey or RGB, got {len(planes)} channels; drop any alpha")
    require_scene_fits(*planes.shape[1:])
    if planes.dtype != torch.float64:
        planes = planes.to(like.device).to(like.dtype)
    peak = float(planes.abs().max())
    if not math.isfinite(peak):
        raise ValueError("image holds NaN or infinite values; replace them with torch.nan_to_num")
    return (planes / (peak or 1)).to(like).expand(3, -1, -1)


def check_masks(masks: Any, image: Tensor) -> Tensor:
    """``(N, H, W)`` booleans, none of them empty."""
    size = tuple(image.shape[1:])
    masks = as_tensor(masks, "masks").detach()
    if masks.shape == (0,):
        masks = masks.reshape(0, *size)
    if masks.ndim == 4 and masks.shape[1] == 1:  # as torchvision's detectors give them
        masks = masks[:, 0]
    if masks.ndim != 3 or masks.shape[1:] != size:
        hint = "; for one mask, pass mask[None]" if masks.shape == size else ""
        raise ValueError(
            f"masks must be (N, {size[0]}, {size[1]}), as large as the image, "
            f"got {tuple(masks.shape)}{hint}"
        )
    if masks.is_floating_point() and masks.isnan().any():
        raise ValueError("masks holds NaN; replace it with 0")
    names = [f"masks[{row}]" for row in range(len(masks))]
    masks = binarize(masks, names).to(image.device)
    is_filled = masks.flatten(1).any(1).tolist()
    if not all(is_filled):
        raise ValueError(f"{names[is_filled.index(False)]} is empty; leave it out")
    warn_if_inverted(masks, names)
    return masks


def check_boxes(boxes: Any, image: Tensor) -> Tensor:
    """``(N, 4)`` boxes on the CPU, clipped to the image."""
    boxes = as_float(boxes, "boxes").detach().cpu()
    if boxes.shape == (0,):
        boxes = boxes.reshape(0, 4)
    if boxes.ndim != 2 or boxes.shape[1] != 4:
        raise ValueError(
            f"boxes must be (N, 4) rows of left, top, right, bottom, got {tuple(boxes.shape)}"
        )
    height, width = image.shape[1:]
    clipped = boxes.clamp_min(0).minimum(boxes.new_tensor([width, height] * 2))
    too_small = (clipped[:, 2:] - clipped[:, :2] <= 1).any(1).nonzero()
    if len(too_small):
        row = int(too_small[0])
        raise ValueError(
            f"boxes[{row}] is {boxes[row].tolist()}, which covers nothing of an image of {width} x "
            f"{height}; give left, top, right and bottom in pixels, not a width and a height"
        )
    return clipped


def check_labels(labels: Any, names: tuple[str, ...], count: int) -> list[int]:
    """The class position of each of ``count`` objects. A single label stands for them all."""
    if isinstance(labels, str | Integral):
        labels = [labels] * count
    positions = class_positions(labels, names).tolist()
    if len(positions) != count:
        raise ValueError(f"there are {len(positions)} labels for {count} objects; give one each")
    return positions


def check_rotations(rotations: Any, name: str) -> Tensor:
    """``(N, 3, 3)`` matrices or a SciPy ``Rotation``, as the nearest rotations in float64."""
    given = rotations.as_matrix() if hasattr(rotations, "as_matrix") else rotations
    matrices = as_float(given, name).detach().cpu().double()
    if matrices.ndim != 3 or matrices.shape[1:] != (3, 3):
        raise ValueError(f"{name} must be (N, 3, 3) rotation matrices, got {tuple(matrices.shape)}")
    left, _, right = torch.linalg.svd(matrices)
    nearest = left @ right
    is_orthogonal = (nearest - matrices).abs().flatten(1).amax(1) < _ROTATION_TOLERANCE
    invalid = (~is_orthogonal | (nearest.det() < 0)).nonzero()
    if len(invalid):
        row = int(invalid[0])
        cause = "it mirrors" if is_orthogonal[row] else "it is not orthogonal"
        raise ValueError(f"{name}[{row}] is not a rotation: {cause}")
    return nearest


def check_poses(poses: Any, names: tuple[str, ...], spheres: Spheres) -> Poses:
    """The poses on the device, and in the type, of the classes' bounding ``spheres``."""
    if not isinstance(poses, Poses):
        kind = type(poses).__name__
        raise TypeError(f"poses must be a Poses(rotation, translation, score, label), not {kind}")
    like = spheres.radii
    rotation = check_rotations(poses.rotation, "poses.rotation").to(like)
    translation = as_float(poses.translation, "poses.translation").detach().to(like)
    if translation.shape != (len(rotation), 3):
        shape = tuple(translation.shape)
        raise ValueError(f"poses.translation must be ({len(rotation)}, 3), got {shape}")
    given: Any = poses.label
    if isinstance(given, Tensor) and given.ndim == 1 and not given.is_floating_point():
        # These are positions for certain, even if the classes are named by other numbers.
        given = [names[n] if 0 <= n < len(names) else f"position {n}" for n in given.tolist()]
    positions = check_labels(given, names, len(rotation))
    labels = torch.tensor(positions, dtype=torch.long, device=like.device)
    checked = Poses(rotation, translation, poses.score, labels)
    behind = (centres_in_camera(checked, spheres.of(labels))[:, 2] <= 0).tolist()
    if any(behind):
        raise ValueError(
            f"pose {behind.index(True)} puts its object behind the camera; z points into the "
            "scene, as in OpenCV, and the translation has the mesh's units"
        )
    return checked
