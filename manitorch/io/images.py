"""Loading image files as a batch of signals."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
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
    Guard,
    PathLike,
    Source,
    existing_path,
    folders_in,
    image_files,
    images_in,
)
from manitorch.io.preprocessing import PreparedImage, Preprocessing
from manitorch.io.resampling import changes_aspect_ratio

_POLARITY_DESCRIPTIONS = {
    None: "no background",
    "both": "an object both lighter and darker than its background",
}


@dataclass(frozen=True)
class ImageClasses:
    """Images, each with the index of its class in ``class_names`` and the path of its file."""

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
    """Read images as a float32 ``(B, H, W)`` CPU tensor, with their orientation tags applied.

    Integers are scaled so that white is 1, and floats keep their values.

    Args:
        source: a file, a folder, or a list of them. :func:`list_images` gives the order.
        size: ``(height, width)`` to reach by area averaging. Needed if the sizes differ.
            A different aspect ratio stretches an image, with a warning.
        color: return ``(B, 3, H, W)`` RGB instead of grey.
        background: ``"auto"`` estimates and subtracts each image's background, so that the object
            is bright on zero, and removes the noise; an image with no visible background is
            unchanged. ``"dark"`` changes nothing. ``"light"`` gives ``median - image``.
        threshold: pixels below this become 0, after the background is subtracted. It is in the
            file's units; for integer files, a value below 1 is a fraction of full scale. By
            default it is 0, or the noise level that ``"auto"`` estimates.
        crop: remove the border that is 0 in all the images.
        foreground: tells ``"auto"`` that every image has a background, and that objects are
            ``"lighter"`` or ``"darker"`` than it. With ``"both"``, darker parts stay negative.
        frames: ``"all"`` returns an image for each frame of a multi-page file or animation.
    """
    size = None if size is None else image_size(size)
    preprocessing = Preprocessing(size, color, background, threshold, foreground)
    paths = image_files(source)
    count = len(list_images(paths, frames=frames))
    batch = None if size is None else _empty_batch(count, color, size)
    for index, image in enumerate(prepare_images(paths, preprocessing, frames, count)):
        if batch is None:
            batch = _empty_batch(count, color, image.size)
        if image.planes.shape[1:] != batch.shape[2:]:
            raise ValueError(
                f"{_source_name(image)} has size {image.size}, but {paths[0]} has "
                f"{batch.shape[2:]}; pass size=(height, width)"
            )
        batch[index] = image.planes
    assert batch is not None
    images = torch.from_numpy(_crop_blank_border(batch) if crop else batch)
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
    root = existing_path(folder)
    subfolders = folders_in(root) if root.is_dir() else []
    classes = {subfolder.name: files for subfolder in subfolders if (files := images_in(subfolder))}
    if not classes:
        raise ValueError(f"{root} has no subfolders with images; for one class use load_images")
    frames = options.get("frames", "first")
    class_files = [list_images(files, frames=frames) for files in classes.values()]
    paths = tuple(path for files in class_files for path in files)
    labels = torch.from_numpy(np.repeat(np.arange(len(classes)), list(map(len, class_files))))
    names = tuple(classes)
    return ImageClasses(load_images(dict.fromkeys(paths), size, **options), labels, names, paths)


def prepare_images(
    paths: Sequence[Path],
    preprocessing: Preprocessing,
    frames: str,
    count: int,
    guard: Guard = nullcontext,
) -> Iterator[PreparedImage]:
    """Yield each frame, then warn if any were stretched or they were prepared inconsistently."""
    stretched: list[str] = []
    names_by_outcome: dict[str, list[str]] = {}
    with progress_bar("reading images", count) as bar:
        for path in paths:
            for image in _prepare_frames(path, preprocessing, frames, guard):
                if preprocessing.size and changes_aspect_ratio(image.size, preprocessing.size):
                    stretched.append(f"{_source_name(image)} of size {image.size}")
                if preprocessing.background == "auto" and image.planes.any():
                    outcome = _POLARITY_DESCRIPTIONS.get(
                        image.polarity, "an object on a background"
                    )
                    names_by_outcome.setdefault(outcome, []).append(_source_name(image))
                bar.update()
                yield image
    if stretched:
        warnings.warn(
            f"size {preprocessing.size} stretches {len(stretched)} of the images, such as "
            f"{stretched[0]}, which distorts angles; crop them, or keep their aspect ratio",
            stacklevel=3,
        )
    if len(names_by_outcome) > 1:
        found = " and ".join(
            f"{outcome} in {len(names)} (such as {names[0]})"
            for outcome, names in names_by_outcome.items()
        )
        warnings.warn(
            f"background='auto' prepared the images in different ways, as it found {found}; "
            "to treat them alike, pass foreground= or background='dark'",
            stacklevel=3,
        )


def _prepare_frames(
    path: Path, preprocessing: Preprocessing, frames: str, guard: Guard
) -> Iterator[PreparedImage]:
    with guard(path):
        for frame, decoded in enumerate(decode(path, frames)):
            yield preprocessing.apply(decoded, path, frame)


def _source_name(image: PreparedImage) -> str:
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


def _crop_blank_border(batch: ndarray) -> ndarray:
    rows, columns = np.nonzero(batch.any(axis=(0, 1)))
    if not len(rows):
        raise ValueError("crop leaves nothing, as the images are blank; lower the threshold")
    return batch[..., rows.min() : rows.max() + 1, columns.min() : columns.max() + 1].copy()
