"""Seeded searches for crops of print, texture and photographs, and for awkward patterns."""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import skimage.data
from numpy import ndarray
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from benchmarks import composed

_SCENE_SIZE = (480, 640)
_NOISE = 2  # grey levels
_MIN_CONTRAST = 12  # a crop's standard deviation in grey levels; with less it is no pattern
_LETTERS = list("etaoinshrdlucmfwypvbgkETASN0123")


class Case(NamedTuple):
    """A scene and a pattern as bytes, the true x, y, angle and scale, and a locator's options."""

    scene: ndarray
    pattern: ndarray
    poses: ndarray
    options: dict[str, Any]


def _grey(image: ndarray) -> ndarray:
    return np.asarray(Image.fromarray(image).convert("L"))


def _as_bytes(values: ndarray) -> ndarray:
    return values.clip(0, 255).round().astype(np.uint8)


def _printed_page(rng: np.random.Generator, font_size: int) -> ndarray:
    page = Image.new("L", (1800, 1800), 235)
    font = ImageFont.load_default(2 * font_size)
    for top in range(0, page.height, round(2.6 * font_size)):
        words = ("".join(rng.choice(_LETTERS, rng.integers(2, 9))) for _ in range(50))
        ImageDraw.Draw(page).text((0, top), " ".join(words), 30, font)
    return np.asarray(page.reduce(2))


def _pictures(data: Path, rng: np.random.Generator) -> dict[str, dict[str, ndarray]]:
    """Eight pictures of each kind, by name."""

    def bundled(*names: str) -> dict[str, ndarray]:
        return {name: _grey(getattr(skimage.data, name)()) for name in names}

    def noise(sigma: float) -> ndarray:
        values = ndimage.gaussian_filter(rng.normal(size=(900, 900)), sigma)
        return _as_bytes(128 + 40 * values / values.std())

    pages = {f"{size} px type": _printed_page(rng, size) for size in (10, 12, 14, 17, 20, 28)}
    textures = bundled("brick", "grass", "gravel", "immunohistochemistry", "hubble_deep_field")
    oxford = {
        name: np.asarray(Image.open(data / "oxford" / name / "1.png").convert("L"))
        for name in ("boat", "graf", "leuven")
    }
    return {
        "print": pages | bundled("page", "text"),
        "texture": textures | {f"noise, blur {sigma}": noise(sigma) for sigma in (1, 2, 4)},
        "photograph": oxford | bundled("astronaut", "camera", "chelsea", "coffee", "coins"),
    }


def _crop_case(picture: ndarray, size: tuple[int, int], rng: np.random.Generator) -> Case:
    """The scene shows the picture rotated about the crop, and mirrored past its edges."""
    while True:
        top, left = (
            rng.integers(whole - side) for whole, side in zip(picture.shape, size, strict=True)
        )
        pattern = picture[top : top + size[0], left : left + size[1]].copy()
        if pattern.std() >= _MIN_CONTRAST:
            break
    radius = math.hypot(*size) / 2
    y, x = (rng.uniform(radius, side - 1 - radius) for side in _SCENE_SIZE)
    angle = rng.uniform(-math.pi, math.pi)
    matrix = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    start = np.array([top, left]) + (np.array(size) - 1) / 2 - matrix @ [y, x]
    view = ndimage.affine_transform(picture, matrix, start, _SCENE_SIZE, float, mode="mirror")
    scene = _as_bytes(0.85 * view + 10 + rng.normal(0, _NOISE, _SCENE_SIZE))
    return Case(scene, pattern, np.array([[x, y, angle, 1]]), {})


def crops(data: Path, seed: int) -> Iterator[tuple[str, str, Case]]:
    """The kind, the picture's name and the case, for a crop of 40 to 128 pixels from each."""
    rng = np.random.default_rng(seed)
    for kind, pictures in _pictures(data, rng).items():
        for name, picture in pictures.items():
            height, width = rng.integers(40, 129, 2).tolist()
            yield kind, name, _crop_case(picture, (height, width), rng)


def _pasted(
    part: composed.Part, rng: np.random.Generator, size: tuple[int, int], count: int
) -> Case:
    scene, poses = composed.composed(part, rng, size, count, scale=(1, 1), noise=0.01)
    return Case(_as_bytes(255 * scene), _as_bytes(255 * part.pattern), poses, {})


def masked_silhouette(margin: int, seed: int) -> Case:
    """A plain part in clutter, with a mask that lies ``margin`` pixels outside its outline."""
    rng = np.random.default_rng(seed)
    shape = np.pad(composed.plain_parts(rng, 96)["silhouette"].pattern, 8)
    distances = ndimage.distance_transform_edt(shape < 0.5)
    # The scene is the same for any margin.
    case = _pasted(composed.Part(shape, distances <= 10), rng, _SCENE_SIZE, 3)
    return case._replace(options={"mask": distances <= margin})


def thin_patterns(data: Path, length: int, seed: int) -> dict[str, Case]:
    """Patterns that are 20 pixels high, each in a scene twice as wide as it is long."""
    rng = np.random.default_rng(seed)
    boat = np.asarray(Image.open(data / "oxford" / "boat" / "1.png").convert("L"))
    pictures = {"print": _printed_page(rng, 17), "photograph": boat[rng.integers(200, 400) :]}
    size = (3 * length // 2, 2 * length)
    return {
        name: _pasted(composed.Part(picture[:20, 100 : 100 + length] / 255), rng, size, 1)
        for name, picture in pictures.items()
    }
