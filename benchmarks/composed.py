"""Seeded scenes with known poses, composed by SciPy from many kinds of pattern."""

import math
from typing import NamedTuple

import numpy as np
from numpy import ndarray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

_SMOOTHING = 4  # shapes are drawn this much larger, then averaged


class Part(NamedTuple):
    """A pattern in [0, 1], its mask if any, and the order of its symmetry (0 for a circle's)."""

    pattern: ndarray
    mask: ndarray | None = None
    symmetry: int = 1


def _polar(size):
    y, x = (np.mgrid[: size * _SMOOTHING, : size * _SMOOTHING] + 0.5) / (size * _SMOOTHING / 2) - 1
    return np.hypot(x, y), np.arctan2(y, x)


def _averaged(fine):
    height, width = (side // _SMOOTHING for side in fine.shape)
    return np.asarray(fine, float).reshape(height, _SMOOTHING, width, _SMOOTHING).mean((1, 3))


def _unit(values):
    return (values - values.min()) / np.ptp(values)


def _text(rng):
    word = "".join(rng.choice(list("ABEFGKLPRTYadefgkrty23457"), rng.integers(3, 7)))
    font = ImageFont.load_default(int(rng.integers(22, 40)) * _SMOOTHING)
    left, top, right, bottom = font.getbbox(word)
    size = [(side // _SMOOTHING + 8) * _SMOOTHING for side in (right - left, bottom - top)]
    sheet = Image.new("L", size, 255)
    ImageDraw.Draw(sheet).text((4 * _SMOOTHING - left, 4 * _SMOOTHING - top), word, 0, font)
    return Part(_averaged(np.asarray(sheet)) / 255)


def _polygon(rng, size, **style):
    angles = (np.arange(7) + rng.uniform(-0.35, 0.35, 7)) * (math.tau / 7)
    corners = 0.5 + np.stack([np.cos(angles), np.sin(angles)], 1) * rng.uniform(0.2, 0.47, (7, 1))
    sheet = Image.new("L", (size * _SMOOTHING,) * 2)
    ImageDraw.Draw(sheet).polygon(list(map(tuple, corners * size * _SMOOTHING)), **style)
    return _averaged(np.asarray(sheet)) / 255


def _outline(rng):
    width = int(rng.integers(_SMOOTHING, 2 * _SMOOTHING))
    return Part(_polygon(rng, int(rng.integers(56, 110)), outline=255, width=width))


def _solid(rng):
    return Part(1 - _polygon(rng, int(rng.integers(48, 110)), fill=255))


def _ring(rng):
    radius, _ = _polar(int(rng.integers(44, 90)))
    return Part(_averaged((radius < 0.85) & (radius > rng.uniform(0.3, 0.7))), symmetry=0)


def _gear(rng):
    (radius, angle), teeth = _polar(int(rng.integers(60, 120))), int(rng.integers(3, 20))
    body = (radius < 0.74 + 0.16 * (np.cos(teeth * angle) > 0)) & (radius > 0.3)
    return Part(_averaged(body), symmetry=teeth)


def _keyed(rng):
    """A gear whose one small keyway tells its angle."""
    gear = _gear(rng).pattern
    radius, angle = _polar(len(gear))
    keyway = (radius < 0.42) & (np.abs(radius * np.sin(angle)) < 0.06) & (np.cos(angle) > 0)
    return Part(gear * (1 - _averaged(keyway)))


def _texture(rng):
    noise = rng.normal(size=rng.integers(44, 100, 2))
    return Part(_unit(ndimage.gaussian_filter(noise, rng.uniform(0.8, 3))))


def _coin(rng):
    """A round part with a faint engraving, under a round mask."""
    size = int(rng.integers(60, 110))
    radius, _ = _polar(size)
    engraving = ndimage.gaussian_filter(rng.normal(size=(size, size)), 1.3)
    face = _averaged(radius < 0.85) * (0.7 + 0.08 * engraving / engraving.std())
    return Part(face.clip(0, 1), _averaged(radius < 1) > 0.5)


def _bracket(rng):
    """A textured L, whose box is mostly not its own."""
    pattern = _texture(rng).pattern
    mask = np.ones(pattern.shape, bool)
    mask[: len(mask) * 3 // 5, mask.shape[1] * 2 // 5 :] = False
    return Part(pattern, mask)


KINDS = {
    "text": _text,
    "thin outline": _outline,
    "solid": _solid,
    "ring": _ring,
    "gear": _gear,
    "gear with a keyway": _keyed,
    "engraved coin": _coin,
    "texture": _texture,
    "masked texture": _bracket,
}


def plain_parts(rng, size):
    """Parts with no texture, by name. Each pattern is 1 on the part and 0 around it."""
    radius, angle = _polar(size)
    x, y = radius * np.cos(angle), radius * np.sin(angle)
    ring = (radius < 0.85) & (radius > rng.uniform(0.4, 0.65))
    bracket = (np.abs(x) < 0.7) & (np.abs(y) < 0.85) & ((x < -0.1) | (y > 0.25))
    holes = (np.hypot(x + 0.4, y + 0.55) < 0.14) | (np.hypot(x - 0.4, y - 0.55) < 0.14)
    return {
        "silhouette": Part(_polygon(rng, size, fill=255)),
        "ring": Part(_averaged(ring), symmetry=0),
        "bracket": Part(_averaged(bracket & ~holes)),
    }


def clutter(rng, size):
    """Shading at several scales, with bars and discs on it."""
    waves = sum(
        ndimage.gaussian_filter(rng.normal(size=size), blur) * blur for blur in (1.5, 5, 20)
    )
    sheet = Image.fromarray((_unit(waves) * 255).astype(np.uint8))
    draw = ImageDraw.Draw(sheet)
    for _ in range(size[0] * size[1] // 4000):
        (x, y), (a, b) = rng.uniform(0, size[::-1]), rng.uniform(-60, 60, 2)
        grey, width = int(rng.integers(256)), int(rng.integers(1, 8))
        if rng.random() < 0.7:
            draw.line((x, y, x + a, y + b), grey, width)
        else:
            draw.ellipse((x, y, x + abs(a) / 2, y + abs(b) / 2), grey)
    return ndimage.gaussian_filter(np.asarray(sheet) / 255, 0.6)


def paste(scene, part, x, y, angle, scale=1.0, gain=1.0, offset=0.0):
    """Put a copy into a scene, in the conventions of ``Locator``, by cubic interpolation."""
    reach = math.ceil(math.hypot(*part.pattern.shape) * scale / 2) + 2
    top, left = max(round(y) - reach, 0), max(round(x) - reach, 0)
    window = scene[top : round(y) + reach + 1, left : round(x) + reach + 1]
    cos, sin = math.cos(angle) / scale, math.sin(angle) / scale
    matrix = np.array([[cos, sin], [-sin, cos]])  # from the scene's row and column
    start = (np.array(part.pattern.shape) - 1) / 2 - matrix @ [y - top, x - left]
    opaque = np.ones(part.pattern.shape) if part.mask is None else part.mask.astype(float)
    copy = ndimage.affine_transform(part.pattern, matrix, start, window.shape, mode="nearest")
    alpha = ndimage.affine_transform(
        opaque, matrix, start, window.shape, order=1, mode="grid-constant"
    )
    window += alpha * (gain * copy + offset - window)


def composed(part, rng, size=(480, 640), count=8, scale=(0.7, 1.4), noise=0.02):
    """A scene of at most ``count`` separate instances, and the x, y, angle and scale of each."""
    scene, poses, radius = clutter(rng, size), [], math.hypot(*part.pattern.shape) / 2
    for _ in range(50 * count):
        grown = math.exp(rng.uniform(*np.log(scale)))
        x, y = (rng.uniform(radius * grown, side - 1 - radius * grown) for side in size[::-1])
        apart = all(math.hypot(x - a, y - b) > radius * (grown + s) for a, b, _, s in poses)
        if apart and len(poses) < count:
            poses.append((x, y, rng.uniform(-math.pi, math.pi), grown))
            gain = rng.uniform(0.5, 1)
            paste(scene, part, *poses[-1], gain, rng.uniform(0, 1 - gain))
    return (scene + rng.normal(0, noise, size)).astype(np.float32), np.array(poses)


def errors(found, poses, symmetry=1):
    """For each true pose, how far the nearest detection is: in pixels, degrees and % of scale."""
    if not len(found):
        return np.full((len(poses), 3), np.inf)
    gaps = np.hypot(*(found[None, :, :2] - poses[:, None, :2]).transpose(2, 0, 1))
    nearest, period = found[gaps.argmin(1)], math.tau / max(symmetry, 1)
    rotated = np.abs((nearest[:, 2] - poses[:, 2] + period / 2) % period - period / 2)
    grown = 100 * np.abs(nearest[:, 3] / poses[:, 3] - 1)
    return np.stack([gaps.min(1), np.degrees(rotated) * (symmetry > 0), grown], axis=1)


def poses_of(found):
    """The x, y, angle and scale of ``Detections``, as rows."""
    return np.stack([own.cpu().numpy() for own in (found.x, found.y, found.angle, found.scale)], 1)
