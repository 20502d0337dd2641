"""Image files to a batch of signals."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from manitorch.core.checks import image_size, require_choice
from manitorch.core.limits import MAX_LOADED_VALUES
from manitorch.core.memory import require_memory
from manitorch.core.progress import progress_bar
from manitorch.io.decode import FRAMES, count_frames, decode
from manitorch.io.files import (
    IMAGE_SUFFIXES,
    PathLike,
    Source,
    existing,
    files_in,
    folders_in,
    image_files,
)
from manitorch.io.preparation import Preparation, Prepared
from manitorch.io.resampling import stretches

_KINDS = {None: "no ground", "both": "an object both lighter and darker than its ground"}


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
    threshold: float | None = None,
    crop: bool = False,
    foreground: str | None = None,
    frames: str = "first",
) -> Tensor:
    """Read images as a float32 ``(B, H, W)`` CPU tensor, upright as a viewer shows them.

    Whole numbers are scaled so that white is 1, and floats keep their values.

    Args:
        source: a file, a folder, or a list of them. :func:`list_images` gives the order.
        size: ``(height, width)`` to reach by area averaging. Needed if the sizes differ.
            Other proportions stretch an image, with a warning.
        color: give ``(B, 3, H, W)`` RGB in place of grey.
        background: ``"auto"`` finds each image's ground and leaves its object bright on zero,
            without the noise; a picture that fills its frame stays as it is. ``"dark"`` changes
            nothing. ``"light"`` subtracts each image from its median.
        threshold: pixels below this become 0, once the ground is gone. It is in the file's own
            units; for whole numbers, a value below 1 is a share of white. By default it is 0,
            or the noise that ``"auto"`` finds.
        crop: cut away the border that is 0 in all the images.
        foreground: tells ``"auto"`` that every image has a ground, and that objects are
            ``"lighter"``, ``"darker"`` or ``"both"``, whose darker parts stay negative.
        frames: ``"all"`` gives a row for each frame of a stack or an animation.
    """
    size = None if size is None else image_size(size)
    preparation = Preparation(size, color, background, threshold, foreground)
    paths = image_files(source)
    count = len(list_images(paths, frames=frames))
    batch = None if size is None else _empty_batch(count, color, size)
    for place, image in enumerate(prepared_images(paths, preparation, frames, count)):
        if batch is None:
            batch = _empty_batch(count, color, image.size)
        if image.planes.shape[1:] != batch.shape[2:]:
            raise ValueError(
                f"{_name(image)} has size {image.size}, but {paths[0]} has {batch.shape[2:]}; "
                "pass size=(height, width)"
            )
        batch[place] = image.planes
    assert batch is not None
    images = torch.from_numpy(_cropped(batch) if crop else batch)
    return images if color else images[:, 0]


def list_images(source: Source, *, frames: str = "first") -> list[Path]:
    """The file of each row of ``load_images(source, frames=frames)``.

    A folder gives its images in natural order (``2.png`` before ``10.png``), without hidden files
    or subfolders. A list keeps its order.
    """
    require_choice(frames, "frames", FRAMES)
    return [path for path in image_files(source) for _ in range(count_frames(path, frames))]


def load_image_classes(
    folder: PathLike, size: tuple[int, int] | None = None, **options: Any
) -> ImageClasses:
    """Read a folder that has a subfolder of images per class. Options as for ``load_images``."""
    root = existing(folder)
    classes = [c for c in folders_in(root) if files_in(c, IMAGE_SUFFIXES)] if root.is_dir() else []
    if not classes:
        raise ValueError(f"{root} has no subfolders with images; for one class use load_images")
    members = [list_images(own, frames=options.get("frames", "first")) for own in classes]
    paths = tuple(path for files in members for path in files)
    labels = torch.from_numpy(np.repeat(np.arange(len(classes)), [len(m) for m in members]))
    names = tuple(subfolder.name for subfolder in classes)
    return ImageClasses(load_images(dict.fromkeys(paths), size, **options), labels, names, paths)


def prepared_images(
    paths: Sequence[Path], preparation: Preparation, frames: str, count: int
) -> Iterator[Prepared]:
    """The frames of files one by one. At the end it warns of what would spoil their poses."""
    stretched: list[str] = []
    kinds: dict[str, list[str]] = {}
    with progress_bar("reading images", count) as bar:
        for path in paths:
            for frame, picture in enumerate(decode(path, frames)):
                image = preparation.applied(picture, path, frame)
                if preparation.size and stretches(image.size, preparation.size):
                    stretched.append(f"{_name(image)} of size {image.size}")
                if preparation.background == "auto" and image.planes.any():
                    kind = _KINDS.get(image.foreground, "an object on a ground")
                    kinds.setdefault(kind, []).append(_name(image))
                bar.update()
                yield image
    if stretched:
        warnings.warn(
            f"size {preparation.size} stretches {len(stretched)} of the images, such as "
            f"{stretched[0]}, which bends angles; crop them, or keep their proportions",
            stacklevel=3,
        )
    if len(kinds) > 1:
        found = " and ".join(f"{kind} in {len(n)} (such as {n[0]})" for kind, n in kinds.items())
        warnings.warn(
            f"background='auto' prepared the images in different ways, as it found {found}; "
            "to treat them alike, pass foreground= or background='dark'",
            stacklevel=3,
        )


def _name(image: Prepared) -> str:
    return f"frame {image.frame} of {image.path}" if image.frame else str(image.path)


def _empty_batch(count: int, color: bool, size: tuple[int, ...]) -> ndarray:
    channels = 3 if color else 1
    values = count * channels * size[0] * size[1]
    remedy = "pass a smaller size, or load them in parts"
    if values > MAX_LOADED_VALUES:
        raise ValueError(
            f"{count:,} images of size {size} are over the limit of {MAX_LOADED_VALUES:,} values; "
            f"{remedy}"
        )
    require_memory(
        4 * values, torch.device("cpu"), f"loading {count:,} images of size {size}", remedy
    )
    return np.empty((count, channels, *size), dtype=np.float32)


def _cropped(batch: ndarray) -> ndarray:
    rows, columns = np.nonzero(batch.any(axis=(0, 1)))
    if not len(rows):
        raise ValueError("crop leaves nothing, as the images are blank; lower the threshold")
    return batch[..., rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].copy()
