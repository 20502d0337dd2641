"""``manitorch locate --rectify``: writing each instance in its pattern's frame."""

from collections.abc import Sequence
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from manitorch.cli.outputs import MirroredFolder, writing
from manitorch.geometry.warps import transform_points
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.writing import lossless_suffix, write_image
from manitorch.locator import Locator, contents_of
from manitorch.render.sampling import Sampler
from manitorch.scenes.detections import Detections

_BICUBIC_REACH = 2  # pixels on each side of a point


class RectifiedFiles:
    """Writes the instances of one run, with the colours and bit depth of their scenes."""

    def __init__(
        self, locator: Locator, folder: Path, scenes: list[Path], other_inputs: Sequence[Path]
    ) -> None:
        self._folder = MirroredFolder("--rectify", folder, scenes, other_inputs)
        self._sizes = [mask.shape for mask in contents_of(locator).masks]

    def write(self, path: Path, frame: int | None, scene: DecodedImage, found: Detections) -> None:
        """Write a file for each instance, numbered in the order of the report's rows."""
        homographies = cast(Tensor, found.homography).cpu()
        for number, label in enumerate(found.label.tolist()):
            instance = _rectify(scene, homographies[number], self._sizes[label])
            ending = f"-instance-{number:03}{lossless_suffix(instance, path)}"
            with writing(self._folder.output_path(path, frame, ending)) as temporary:
                write_image(instance, temporary)


def _rectify(scene: DecodedImage, homography: Tensor, size: torch.Size) -> DecodedImage:
    """The scene at each pixel of the pattern. Its border is replicated, as in the search."""
    rows, columns = (torch.arange(side, dtype=torch.float64, device="cpu") for side in size)
    pixels = torch.stack(torch.meshgrid(columns, rows, indexing="xy")).flatten(1)
    points = transform_points(homography.double(), pixels)
    # Only a window is read, since a large scene may hold thousands of instances.
    start = (points.amin(1).floor() - _BICUBIC_REACH).clamp_min(0)
    left, top = start.long().tolist()
    right, bottom = (points.amax(1).ceil() + _BICUBIC_REACH + 1).long().tolist()

    def resample(values: np.ndarray) -> np.ndarray:
        window = values[top:bottom, left:right]
        planes = torch.from_numpy(window.astype(np.float64)).permute(2, 0, 1)
        sampler = Sampler(planes.shape[1:], planes, padding="border")
        samples = sampler.sample(planes[None], (points - start[:, None])[None], "bicubic")[0]
        # Bicubic interpolation overshoots, and a negative value would change the file's type.
        clipped = samples.T.numpy().clip(window.min((0, 1)), window.max((0, 1)))
        return clipped.reshape(*size, -1).astype(np.float32)

    alpha = None if scene.alpha is None else resample(scene.alpha)
    return DecodedImage(resample(scene.values), alpha, scene.full_scale)
