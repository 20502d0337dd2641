"""The cases of the protocols "tilt" and "hidden", which ``docs/data.md`` describes."""

import json
import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy import ndarray
from PIL import Image
from scipy import ndimage

from benchmarks import composed

MAX_CORNER_ERROR = 5.0  # pixels; a detection with a larger mean error is wrong
CONDITIONS = (
    "clean",
    "20% covered",
    "40% covered",
    "60% covered",
    "half in shadow",
    "reversed",
    "half reversed",
)

_COVERED_SHARES = {"20% covered": 0.2, "40% covered": 0.4, "60% covered": 0.6}
_SHADOW_LIGHT = 0.25
_NOISE = 2.0  # grey levels
_HIDDEN_SCALE = (0.8, 1.05)
_PATCH_SIZE = 128
_PART_SIZE = 112
_PART_GREYS = (40, 215)  # a plain part has one, and its pattern's background has the other
_MASK_MARGIN = 4  # pixels around a cut-out part, so that its mask takes in its outline
_CIRCLE_ANGLES = 3600  # the rotations that stand for all those of a round part

Corners = Sequence[Sequence[int]]  # the left and top of each patch


class Case(NamedTuple):
    """A pattern, and a scene with one instance of it.

    Attributes:
        name: the pattern's name, which all the cases of that pattern share.
        group: the sequence of a patch, or the kind of a plain part.
        condition: the picture's number, or one of ``CONDITIONS``.
        pattern, scene: grey bytes.
        homography: from the pattern's pixels to the scene's, with a last entry of 1.
        ranges: the keyword arguments of ``Locator``.
        mask: the pattern's pixels to compare.
        symmetry: the order of the pattern's rotational symmetry, 0 for a circle's.
        scene_without: a scene under the same condition, with no instance.
    """

    name: str
    group: str
    condition: str
    pattern: ndarray
    scene: ndarray
    homography: ndarray
    ranges: dict[str, Any]
    mask: ndarray | None = None
    symmetry: int = 1
    scene_without: ndarray | None = None

    def equivalent_homographies(self) -> ndarray:
        """``(K, 3, 3)``: the true pose, and those that the pattern's symmetry makes alike."""
        centre = (np.array(self.pattern.shape[::-1]) - 1) / 2
        angles = np.linspace(0, math.tau, self.symmetry or _CIRCLE_ANGLES, endpoint=False)
        rotations = [similarity(self.pattern.shape, *centre, angle) for angle in angles]
        return self.homography @ np.array(rotations)

    def corner_error(self, homography: ndarray | None) -> float:
        """The mean distance of a detection's corners from the true ones. No detection gives inf."""
        if homography is None or not np.isfinite(homography).all():
            return math.inf
        height, width = self.pattern.shape
        corners = np.array([[0, 0], [width, 0], [width, height], [0, height]]) - 0.5
        gaps = transform(self.equivalent_homographies(), corners) - transform(homography, corners)
        return float(np.linalg.norm(gaps, axis=-1).mean(1).min())


def transform(homographies: ndarray, points: ndarray) -> ndarray:
    """``(..., N, 2)``: the x and y of ``(N, 2)`` points under ``(..., 3, 3)`` homographies."""
    mapped = np.c_[points, np.ones(len(points))] @ np.swapaxes(homographies, -1, -2)
    return mapped[..., :2] / mapped[..., 2:]


def similarity(
    shape: Sequence[int], x: float, y: float, angle: float, scale: float = 1.0
) -> ndarray:
    """The homography of a pattern of this shape, at a pose in the conventions of ``Locator``."""
    cos, sin = scale * math.cos(angle), scale * math.sin(angle)
    placed = np.array([[cos, sin, x], [-sin, cos, y], [0, 0, 1]])
    return placed @ _translation(-(shape[1] - 1) / 2, -(shape[0] - 1) / 2)


def picture(data: Path, sequence: str, number: int | str) -> ndarray:
    """One photograph of the Oxford sequences, as grey bytes."""
    return np.array(Image.open(data / "oxford" / sequence / f"{number}.png"))


def to_bytes(image: ndarray) -> ndarray:
    """Grey levels, rounded and clipped as by a camera."""
    return np.rint(image).clip(0, 255).astype(np.uint8)


def tilt_cases(data: Path, patches: Mapping[str, Corners] | None = None) -> Iterator[Case]:
    """Each patch of picture 1 in each other picture. ``patches`` replaces those of a sequence."""
    for sequence, truth in json.loads((data / "oxford" / "truth.json").read_text()).items():
        first = picture(data, sequence, 1)
        scenes = {number: picture(data, sequence, number) for number in truth["homographies"]}
        ranges = {"scale": tuple(truth["scale"]), "tilt": truth["tilt"]}
        for left, top in (patches or {}).get(sequence, truth["patches"]):
            name = f"{sequence}-{left}-{top}"
            pattern = first[top : top + _PATCH_SIZE, left : left + _PATCH_SIZE].copy()
            for number, scene in scenes.items():
                homography = np.array(truth["homographies"][number]) @ _translation(left, top)
                homography /= homography[2, 2]
                yield Case(name, sequence, number, pattern, scene, homography, ranges)


def hidden_cases(
    data: Path, seed: int = 0, patches: Mapping[str, Corners] | None = None
) -> Iterator[Case]:
    """12 patches and 12 plain parts, each under every condition."""
    rng = np.random.default_rng(seed)
    photographs = {sequence: picture(data, sequence, 2) for sequence in ("boat", "leuven")}
    cover = picture(data, "graf", 1)
    instances = [*_patches(data, photographs, patches), *_pasted_parts(photographs, rng)]
    for case, region in instances:
        points = transform(case.homography, np.argwhere(region)[:, ::-1])
        for condition in CONDITIONS:
            # The line cuts a share off the instance, and runs on across the whole scene.
            angle = rng.uniform(0, math.tau)
            normal = np.array([math.cos(angle), math.sin(angle)])
            offset = np.quantile(points @ normal, _COVERED_SHARES.get(condition, 0.5))
            scene, scene_without = (
                _under_condition(image, condition, normal, offset, cover, rng)
                for image in (case.scene, case.scene_without)
            )
            yield case._replace(condition=condition, scene=scene, scene_without=scene_without)


def _patches(
    data: Path, photographs: dict[str, ndarray], patches: Mapping[str, Corners] | None
) -> Iterator[tuple[Case, ndarray]]:
    """Each patch in picture 2, and the pattern's pixels that make up the instance."""
    for case in tilt_cases(data, patches):
        if case.group in photographs and case.condition == "2":
            (other,) = (image for name, image in photographs.items() if name != case.group)
            case = case._replace(ranges={"scale": _HIDDEN_SCALE}, scene_without=other)
            yield case, np.ones(case.pattern.shape, bool)


def _pasted_parts(
    photographs: dict[str, ndarray], rng: np.random.Generator
) -> Iterator[tuple[Case, ndarray]]:
    """Each plain part on each photograph, and the pattern's pixels that make up the instance.

    A part is pasted once with its box of plain background, and once cut out, so that clutter
    touches its outline.
    """
    for sequence, photograph in photographs.items():
        for is_cut_out in (False, True):
            for kind, part in composed.plain_parts(rng, _PART_SIZE).items():
                background, grey = rng.permutation(_PART_GREYS)
                pattern = to_bytes(background + (grey - background) * part.pattern)
                x, y = rng.uniform(_PART_SIZE, np.array(photograph.shape[::-1]) - _PART_SIZE)
                pose = (x, y, rng.uniform(-math.pi, math.pi), rng.uniform(*_HIDDEN_SCALE))
                if is_cut_out:
                    region = part.pattern > 0.5
                    mask = ndimage.distance_transform_edt(~region) <= _MASK_MARGIN
                    pasted = composed.Part(np.full(pattern.shape, float(grey)), part.pattern)
                else:
                    region = np.ones(pattern.shape, bool)
                    mask = None
                    pasted = composed.Part(pattern.astype(float))
                scene = photograph.astype(float)
                composed.paste(scene, pasted, *pose)
                group = f"{kind}, cut out" if is_cut_out else kind
                case = Case(
                    name=f"{group} on {sequence}",
                    group=group,
                    condition="clean",
                    pattern=pattern,
                    scene=scene,
                    homography=similarity(pattern.shape, *pose),
                    ranges={"scale": _HIDDEN_SCALE},
                    mask=mask,
                    symmetry=part.symmetry,
                    scene_without=photograph,
                )
                yield case, region


def _under_condition(
    image: ndarray,
    condition: str,
    normal: ndarray,
    offset: float,
    cover: ndarray,
    rng: np.random.Generator,
) -> ndarray:
    """The image with noise, and changed at the points whose ``point @ normal`` is below offset."""
    image = image.astype(float)
    y, x = np.indices(image.shape)
    weight = np.clip(offset - normal[0] * x - normal[1] * y + 0.5, 0, 1)  # an anti-aliased line
    if condition in _COVERED_SHARES:
        changed = np.array(Image.fromarray(cover).resize(image.shape[::-1]))
    elif condition == "half in shadow":
        changed = _SHADOW_LIGHT * image
    elif condition == "half reversed":
        changed = 255 - image
    else:
        changed = image = 255 - image if condition == "reversed" else image
    return to_bytes(image + weight * (changed - image) + rng.normal(0, _NOISE, image.shape))


def _translation(x: float, y: float) -> ndarray:
    return np.array([[1, 0, x], [0, 1, y], [0, 0, 1.0]])
