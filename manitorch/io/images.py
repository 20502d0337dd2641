"""Image files to a batch of signals, with the paper's preparation on request."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.core.checks import image_size, require_choice
from manitorch.core.limits import MAX_LOADED_VALUES
from manitorch.core.progress import progress_bar
from manitorch.io.files import (
    IMAGE_SUFFIXES,
    PathLike,
    Source,
    existing,
    files_in,
    folders_in,
    list_images,
)

BACKGROUNDS = ("dark", "light")
_MOST_STRETCH = 1.05  # bends an angle by up to 1.4 degrees
_LUMA = np.array([0.299, 0.587, 0.114], dtype=np.float32)


@dataclass(frozen=True)
class ImageClasses:
    """Images with the position of each one's class in ``class_names``, and its file."""

    images: Tensor
    labels: Tensor
    class_names: tuple[str, ...]
    paths: tuple[Path, ...]


def load_images(
    source: Source,
    size: tuple[int, int] | None = None,
    *,
    color: bool = False,
    background: str = "dark",
    threshold: float = 0.0,
    crop: bool = False,
) -> Tensor:
    """Read images as a float32 ``(B, H, W)`` CPU tensor in [0, 1], upright as a viewer shows them.

    Args:
        source: a file, a folder, or a list of them. :func:`list_images` gives the order.
        size: ``(height, width)`` to reach by area averaging. Needed if the sizes differ.
            Other proportions stretch an image, with a warning.
        color: give ``(B, 3, H, W)`` RGB in place of grey.
        background: ``"light"`` subtracts each image from its median, so that a dark object on a
            light ground becomes a bright one on zero. Transparent pixels are background.
        threshold: pixels darker than this become 0.
        crop: cut away the border that is 0 in all the images.
    """
    from manitorch.io.decode import decode

    size = None if size is None else image_size(size)
    require_choice(background, "background", BACKGROUNDS)
    if not 0 <= threshold < 1:
        raise ValueError(f"threshold must lie in [0, 1), like the pixels; got {threshold}")
    paths = list_images(source)
    batch = None if size is None else _empty_batch(len(paths), color, size)
    stretched: list[tuple[Path, tuple[int, ...]]] = []
    with progress_bar("reading images", len(paths)) as bar:
        for place, path in enumerate(paths):
            planes = _planes(*decode(path), color, ground=float(background == "light"))
            if size is not None:
                if _stretches(planes.shape[1:], size):
                    stretched.append((path, planes.shape[1:]))
                planes = _area_resized(planes, size)
            if batch is None:
                batch = _empty_batch(len(paths), color, planes.shape[1:])
            if planes.shape[1:] != batch.shape[2:]:
                raise ValueError(
                    f"{path} has size {planes.shape[1:]}, but {paths[0]} has {batch.shape[2:]}; "
                    "pass size=(height, width)"
                )
            if background == "light":
                planes = np.maximum(np.median(planes, axis=(1, 2), keepdims=True) - planes, 0)
            batch[place] = planes * (planes.max(0) >= threshold) if threshold else planes
            bar.update()
    if stretched:
        warnings.warn(
            f"size {size} stretches {len(stretched)} of the images, such as {stretched[0][0]} of "
            f"size {stretched[0][1]}, which bends angles; crop them, or keep their proportions",
            stacklevel=2,
        )
    assert batch is not None
    images = torch.from_numpy(_cropped(batch) if crop else batch)
    return images if color else images[:, 0]


def load_image_classes(
    folder: PathLike, size: tuple[int, int] | None = None, **options: Any
) -> ImageClasses:
    """Read a folder that has a subfolder of images per class. Options as for ``load_images``."""
    root = existing(folder)
    classes = [c for c in folders_in(root) if files_in(c, IMAGE_SUFFIXES)] if root.is_dir() else []
    if not classes:
        raise ValueError(f"{root} has no subfolders with images; for one class use load_images")
    members = [list_images(subfolder) for subfolder in classes]
    paths = tuple(path for files in members for path in files)
    labels = torch.from_numpy(np.repeat(np.arange(len(classes)), [len(m) for m in members]))
    names = tuple(subfolder.name for subfolder in classes)
    return ImageClasses(load_images(paths, size, **options), labels, names, paths)


def has_light_ground(image: Tensor) -> bool:
    """Whether a ``(..., H, W)`` image has an even, bright border round something darker."""
    grey = image.detach().reshape(-1, *image.shape[-2:]).mean(0)
    border = torch.cat([grey[0], grey[-1], grey[:, 0], grey[:, -1]])
    level, peak = border.median(), grey.abs().max()
    even = (border - level).abs().median() < 0.1 * peak
    return bool(even & (level > 0.5 * peak) & (level - grey.min() > 2 * (peak - level)))


def _stretches(old: tuple[int, ...], new: tuple[int, int]) -> bool:
    """Whether the proportions change by more than rounding to whole pixels explains."""
    (small, side), (large, other) = sorted((n / o, n) for n, o in zip(new, old, strict=True))
    return large * (1 - 0.5 / other) > _MOST_STRETCH * small * (1 + 0.5 / side)


def _empty_batch(count: int, color: bool, size: tuple[int, ...]) -> ndarray:
    channels = 3 if color else 1
    if count * channels * size[0] * size[1] > MAX_LOADED_VALUES:
        raise ValueError(
            f"{count:,} images of size {size} are over the limit of {MAX_LOADED_VALUES:,} values; "
            "pass a smaller size, or load them in parts"
        )
    return np.empty((count, channels, *size), dtype=np.float32)


def _planes(values: ndarray, opacity: ndarray | None, color: bool, ground: float) -> ndarray:
    if values.shape[2] == 3 and not color:
        values = np.minimum(values @ _LUMA, 1)[..., None]
    if opacity is not None:
        values = values * opacity + np.float32(ground) * (1 - opacity)
    return values.transpose(2, 0, 1)


def _area_resized(planes: ndarray, size: tuple[int, int]) -> ndarray:
    def overlaps(new: int, old: int) -> ndarray:
        edges = np.linspace(0, old, new + 1)[:, None]
        covered = np.clip(edges - np.arange(old), 0, 1)
        return (np.diff(covered, axis=0) * (new / old)).astype(np.float32)

    if planes.shape[1:] == size:
        return planes
    rows, columns = overlaps(size[0], planes.shape[1]), overlaps(size[1], planes.shape[2])
    return np.minimum(rows @ np.ascontiguousarray(planes) @ columns.T, planes.max())


def _cropped(batch: ndarray) -> ndarray:
    rows, columns = np.nonzero(batch.any(axis=(0, 1)))
    if not len(rows):
        raise ValueError("crop leaves nothing, as the images are blank; lower the threshold")
    return batch[..., rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].copy()
