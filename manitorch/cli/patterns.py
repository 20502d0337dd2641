"""The patterns of ``manitorch locate``, from image files. Alpha gives the mask or the outline."""

import math
from argparse import Namespace
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.cli.fit import symmetric_range
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.images import load_images
from manitorch.io.preprocessing import Preprocessing
from manitorch.locator import Locator
from manitorch.scenes.morphology import dilate, erode

_MIN_ALPHA = 0.95  # fraction of the largest alpha; more transparent pixels are masked out
# Fraction of the brightest value; a pattern that varies less is matched by its outline.
_MIN_COLOUR_RANGE = 0.02
_MIN_CONTRAST = 0.02  # a one-colour pattern is not looked for on a page that differs less from it
_OUTLINE_MARGIN = 0.15  # of a pattern's size: how much of the page around its outline is compared
_MIN_OUTLINE_MARGIN = 2  # pixels

Variants = dict[str, tuple[Tensor, Tensor | None]]  # patterns and masks, by a suffix to the name


def build_locator(paths: list[Path], options: Namespace) -> Locator:
    """A locator with a class for each file, named after the file."""
    has_unique_stems = len({path.stem for path in paths}) == len(paths)
    given_mask = load_images(options.mask)[0] if options.mask else None
    patterns = {}
    masks = {}
    class_names = []
    for path in paths:
        name = path.stem if has_unique_stems else path.name
        variants = _read_pattern(path, bool(options.color), may_pad=given_mask is None)
        if options.features == "edges":  # an outline has the same edges on every page
            variants = {"": max(variants.values(), key=lambda variant: _contrast(variant[0]))}
        for suffix, (pattern, mask) in variants.items():
            patterns[name + suffix] = pattern
            masks[name + suffix] = mask
            class_names.append(name)
    locator = Locator(
        patterns,
        angle=symmetric_range(math.pi if options.angle is None else options.angle, "--angle"),
        scale=options.scale,
        mask=masks if given_mask is None else given_mask > given_mask.max() / 2,
        tilt=options.tilt,
        features=options.features,
    )
    locator.class_names = tuple(class_names)
    return locator


def to_planes(image: DecodedImage, path: Path, color: bool) -> Tensor:
    """A pattern or scene as ``(3, H, W)`` with ``color``, and otherwise as ``(1, H, W)``."""
    planes = torch.from_numpy(Preprocessing(color=color).apply(image, path, 0).planes)
    return planes.expand(3 if color else 1, -1, -1)


def _contrast(planes: Tensor) -> float:
    return float((planes.amax((1, 2)) - planes.amin((1, 2))).norm())


def _read_pattern(path: Path, color: bool, may_pad: bool) -> Variants:
    (image,) = decode(path, "first")
    if image.alpha is None or np.ptp(image.alpha) == 0:
        return {"": (to_planes(image, path, color), None)}
    planes = to_planes(DecodedImage(image.unpremultiply(), None, None), path, color)
    alpha = torch.from_numpy(image.alpha[..., 0] / image.alpha.max())
    opaque = alpha >= _MIN_ALPHA
    # Resizing often leaves another colour in the outermost pixels.
    interior = erode(opaque)
    colours = planes[:, interior if interior.sum() > opaque.sum() / 4 else alpha == 1]
    if (colours.amax(1) - colours.amin(1)).max() > _MIN_COLOUR_RANGE * colours.abs().max():
        return {"": (planes, opaque)}
    return _on_pages(alpha, colours.mean(1), may_pad)


def _on_pages(alpha: Tensor, colour: Tensor, may_pad: bool) -> Variants:
    """A shape of one colour on each kind of page, and a mask that takes in its outline.

    The score ignores gain and offset, so black stands for every darker page and white for every
    lighter one. A page of the shape's own brightness leaves only its hue.
    """
    shape = alpha > 0.5
    size = float(shape.any(0).sum() * shape.any(1).sum()) ** 0.5
    margin = max(round(_OUTLINE_MARGIN * size), _MIN_OUTLINE_MARGIN)
    if may_pad:
        points = shape.nonzero()
        room = torch.minimum(points, points.new_tensor(shape.shape) - 1 - points).amin(0)
        rows, columns = (margin - room).clamp_min(0).tolist()
        alpha = F.pad(alpha, (columns, columns, rows, rows))  # evenly, so that the centre stays
    mask = dilate(alpha > 0.5, margin)
    variants: Variants = {}
    for page, level in (("black", 0.0), ("white", 1.0), ("grey", float(colour.mean()))):
        contrast = (colour - level)[:, None, None]
        if contrast.abs().max() > _MIN_CONTRAST:
            variants[f" on {page}"] = (level + alpha * contrast, mask)
    return variants
