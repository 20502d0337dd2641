"""What ``fit`` chooses for a user's images: their preparation, the shifts, and what to compare."""

import itertools
import math
import statistics
from argparse import Namespace
from collections import Counter
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from manitorch.io.decode import decode
from manitorch.io.preparation import Preparation, PreparedImage
from manitorch.render.warp import centre_of_mass, centred_pixels

_POLLED = 24  # images of a class; the ground is the same in nearly all, or it is none
_MINORITY = 0.1  # of a class's images, on the other side of the ground: too many to be a fluke
_NO_CUT = 1e-4  # of the contrast; a lower cut is only against rounding, and not worth a word
_DARK_BORDER = 0.1  # of the mean: corners that are darker hardly show when they turn away
_LEAST_COMPARED = 0.1  # of the pixels; fewer would show too little of the picture
_TURNS = 64  # at which to look what the pattern covers


def chosen_preparation(
    classes: list[list[Path]], size: tuple[int, int], options: Namespace
) -> tuple[dict[str, Any], str | None]:
    """Arguments for ``load_images``, and a line on the ground; ``None`` if it was not sought."""
    given = {"background": options.background or "dark", "threshold": options.threshold or 0}
    if options.background in ("dark", "light"):
        return given, None
    looking = Preparation(size, bool(options.color), "auto", options.threshold)
    polled = [_polled(files, looking, options.frames) for files in classes]
    grounded = [image for images in polled for image in images if image.background]
    if 2 * len(grounded) <= sum(map(len, polled)):
        return given | {"background": "dark"}, "found no ground: the pictures fill their frames"
    grounds = [image.background for image in grounded if image.background]
    level = statistics.median(ground.brightness for ground in grounds)
    side, cut = _foreground(polled), statistics.median(image.threshold for image in grounded)
    if options.background is None and options.threshold and side == "lighter" and cut > level:
        return given, None  # this threshold is meant to take the ground away by itself
    sides = {None: "lighter or darker", "both": "both lighter and darker"}.get(side, side)
    found = f"found a ground at {level:.3g}, and objects {sides} than it"
    if cut > _NO_CUT * statistics.median(ground.contrast for ground in grounds):
        found += f"; cutting below {cut:.2g}"
    return {"background": "auto", "foreground": side, "threshold": options.threshold}, found


def _polled(files: list[Path], looking: Preparation, frames: str) -> list[PreparedImage]:
    files = files[:: math.ceil(len(files) / _POLLED)]
    return [
        looking.apply(picture, path, frame)
        for path in files
        for frame, picture in enumerate(
            itertools.islice(decode(path, frames), _POLLED // len(files))
        )
    ]


def _foreground(polled: list[list[PreparedImage]]) -> str | None:
    """One side for all the classes, or ``None`` where each image must show its own."""
    sides = set()
    for images in polled:
        votes = Counter(image.polarity for image in images if image.background)
        if min(votes["lighter"], votes["darker"]) > max(_MINORITY * len(images), votes["both"]):
            return None
        sides |= {side for side, _ in votes.most_common(1)}
    return "both" if len(sides) > 1 else next(iter(sides), None)


def needed_shift(patterns: list[Tensor], signals: list[Tensor]) -> float:
    """How far from the middle the centres of mass lie, but for one image, which may be a stray."""
    others = torch.cat([_centres(own) for own in signals]).abs().amax(1).sort().values[:-1]
    return float(torch.cat([_centres(torch.stack(patterns)).abs().amax(1), others]).max())


def swing(patterns: list[Tensor]) -> float:
    """How far from the middle a turn about it can carry a pattern's centre of mass."""
    return float(_centres(torch.stack(patterns)).norm(dim=1).max())


def _centres(images: Tensor) -> Tensor:
    return centre_of_mass(images.reshape(len(images), -1, *images.shape[-2:])).nan_to_num().cpu()


def always_covered(
    patterns: list[Tensor], angle: float, shift: float, scale: float
) -> Tensor | None:
    """The pixels that a picture fills in every pose, or ``None`` if all should be compared.

    A turned picture leaves its corners blank, which would pull each pose to a quarter turn.
    """
    planes = torch.stack(patterns).abs()
    edges = [planes[..., 0, :], planes[..., -1, :], planes[..., 0], planes[..., -1]]
    if torch.cat(edges, -1).median() < _DARK_BORDER * planes.mean():
        return None
    height, width = planes.shape[-2:]
    x, y = centred_pixels((height, width), planes)
    turns = torch.linspace(-angle, angle, _TURNS, device=planes.device)[:, None, None]
    across, down = x * turns.cos() - y * turns.sin(), x * turns.sin() + y * turns.cos()
    inside = (across.abs() < scale * width / 2 - shift) & (down.abs() < scale * height / 2 - shift)
    covered = inside.all(0)
    return covered if covered.float().mean() >= _LEAST_COMPARED else None
