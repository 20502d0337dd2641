"""What ``fit`` chooses for a user's images: their preprocessing, the range of shifts and a mask."""

import itertools
import math
import statistics
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.geometry.domain import Bounds
from manitorch.geometry.warps import Projective
from manitorch.io.background import border_pixels
from manitorch.io.decode import decode
from manitorch.io.preprocessing import PreparedImage, Preprocessing
from manitorch.render.sampling import centre_of_mass, centred_pixels

_MAX_INSPECTED = 24  # images per class; a background that only a few show is not used anyway
_MIN_POLARITY_FRACTION = 0.1  # a polarity that fewer of a class's images have is an outlier
# Fraction of the contrast; a lower threshold only removes rounding errors.
_MIN_REPORTED_THRESHOLD = 1e-4
_MIN_BORDER_BRIGHTNESS = 0.1  # fraction of the mean; a darker border looks like blank corners
_MIN_MASK_FRACTION = 0.1  # a mask that keeps a smaller fraction of the image is not used
_MASK_ANGLES = 64  # rotations at which the pattern must cover the mask


def choose_preparation(
    classes: list[list[Path]], size: tuple[int, int], options: Namespace
) -> tuple[dict[str, Any], str | None]:
    """Arguments for ``load_images``, and a message on the background unless flags settle it."""
    from_flags = {"background": options.background or "dark", "threshold": options.threshold or 0}
    if options.background in ("dark", "light"):
        return from_flags, None
    automatic = Preprocessing(size, bool(options.color), "auto", options.threshold)
    inspected = [_prepare_subset(files, automatic, options.frames) for files in classes]
    with_background = [image for images in inspected for image in images if image.background]
    if 2 * len(with_background) <= sum(map(len, inspected)):
        finding = "found no background: the subjects fill their frames"
        return from_flags | {"background": "dark"}, finding
    backgrounds = [image.background for image in with_background if image.background]
    brightness = statistics.median(background.brightness for background in backgrounds)
    contrast = statistics.median(background.contrast for background in backgrounds)
    threshold = statistics.median(image.threshold for image in with_background)
    polarity = _common_polarity(inspected)
    removes_background = options.threshold and polarity == "lighter" and threshold > brightness
    if options.background is None and removes_background:
        return from_flags, None  # the user's threshold is meant to remove the background
    wording = {None: "lighter or darker", "both": "both lighter and darker"}.get(polarity, polarity)
    finding = f"found a background at {brightness:.3g}, and objects {wording} than it"
    if threshold > _MIN_REPORTED_THRESHOLD * contrast:
        finding += f"; zeroing pixels below {threshold:.2g}"
    if options.features == "edges":
        polarity = None  # later images may have either, since edges ignore it
    return {"background": "auto", "foreground": polarity, "threshold": options.threshold}, finding


def _prepare_subset(
    files: list[Path], preprocessing: Preprocessing, frames: str
) -> list[PreparedImage]:
    """The first frames of evenly spaced files, up to ``_MAX_INSPECTED`` images in total."""
    files = files[:: math.ceil(len(files) / _MAX_INSPECTED)]
    frames_per_file = _MAX_INSPECTED // len(files)
    return [
        preprocessing.apply(image, path, frame)
        for path in files
        for frame, image in enumerate(itertools.islice(decode(path, frames), frames_per_file))
    ]


def _common_polarity(classes: list[list[PreparedImage]]) -> str | None:
    """One ``foreground`` for all the classes, or ``None`` if it must be decided per image."""
    polarities = set()
    for images in classes:
        votes = Counter(image.polarity for image in images if image.background)
        minority = min(votes["lighter"], votes["darker"])
        if minority > max(_MIN_POLARITY_FRACTION * len(images), votes["both"]):
            return None
        polarities |= {polarity for polarity, _ in votes.most_common(1)}
    return "both" if len(polarities) > 1 else next(iter(polarities), None)


def required_shift(patterns: list[Tensor], signals: list[Tensor]) -> float:
    """The largest x or y offset of a centre of mass, without one possible outlier."""
    signal_offsets = torch.cat([_centroids(batch) for batch in signals]).abs().amax(1)
    pattern_offsets = _centroids(torch.stack(patterns)).abs().amax(1)
    return float(torch.cat([pattern_offsets, signal_offsets.sort().values[:-1]]).max())


def max_centroid_radius(patterns: list[Tensor]) -> float:
    """The largest distance of a pattern's centre of mass from the centre of its image."""
    return float(_centroids(torch.stack(patterns)).norm(dim=1).max())


def _centroids(images: Tensor) -> Tensor:
    return centre_of_mass(images.reshape(len(images), -1, *images.shape[-2:])).nan_to_num().cpu()


def valid_pixel_mask(
    patterns: list[Tensor],
    angle: float,
    shift: float,
    scale: float,
    aspect: Bounds | None = None,
    shear: Bounds | None = None,
    perspective: Bounds | None = None,
) -> Tensor | None:
    """The pixels that the pattern covers in every pose, or ``None`` if all should be compared.

    A rotated image has blank corners, which would bias each pose to a multiple of 90 degrees.
    """
    planes = torch.stack(patterns).abs()
    if not scale > 0 or border_pixels(planes).median() < _MIN_BORDER_BRIGHTNESS * planes.mean():
        return None
    height, width = planes.shape[-2:]
    pixels = torch.stack(torch.broadcast_tensors(*centred_pixels((height, width), planes)))
    angles = torch.linspace(-angle, angle, _MASK_ANGLES, device=planes.device)[:, None]
    distortions = {
        "aspect": aspect,
        "shear": shear,
        "perspective_x": perspective,
        "perspective_y": perspective,
    }
    ends = {name: bounds for name, bounds in distortions.items() if bounds}
    warp = Projective(["angle", *ends], (scale * height / 2, scale * width / 2)).to(angles)
    reach = torch.zeros_like(pixels.flatten(1))
    for extreme in itertools.product(*ends.values()):
        params = torch.cat([angles, angles.new_tensor(extreme).expand(len(angles), -1)], dim=1)
        reach = reach.maximum(
            warp.transform(warp.inverses(params), pixels.flatten(1)).abs().amax(0)
        )
    x, y = reach
    covered = (x < scale * width / 2 - shift) & (y < scale * height / 2 - shift)
    covered = covered.view(height, width)
    return covered if covered.float().mean() >= _MIN_MASK_FRACTION else None
