"""``manitorch match --aligned``: writing each image with its pose undone."""

from collections.abc import Iterator
from pathlib import Path
from typing import cast

import numpy as np
import torch
from torch import Tensor

from manitorch.bank import Bank, Match
from manitorch.cli.outputs import MirroredFolder, writing
from manitorch.cli.queries import Query
from manitorch.geometry.warps import Warp
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.writing import lossless_suffix, write_image
from manitorch.manifolds.pattern import PatternManifold, warp_of
from manitorch.render.sampling import warp_images


class AlignedFiles:
    """Writes the aligned queries of one run, at the size and bit depth of their files."""

    def __init__(self, bank: Bank, paths: list[Path], folder: Path, frames: str) -> None:
        if not all(isinstance(manifold, PatternManifold) for manifold in bank.manifolds):
            raise ValueError("--aligned undoes the pose of a pattern; fit the bank to images")
        self._folder = MirroredFolder("--aligned", folder, paths)
        self._bank = bank
        self._frames = frames
        self._images: Iterator[DecodedImage] = iter(())

    def write(self, queries: list[Query], found: Match) -> None:
        """Write the next queries, which come in the order of their files and frames."""
        for query, label, params in zip(queries, found.label.tolist(), found.params, strict=True):
            manifold = cast(PatternManifold, self._bank.manifolds[label])
            warp = warp_of(manifold)
            unpadded = params[: len(manifold.domain)]  # classes may differ in their parameters
            matrix = warp.matrices(unpadded[None])
            # The pose was found on the resized image. ``query.size`` is the file's (H, W).
            for axis in (0, 1):
                ratio = query.size[-1 - axis] / manifold.signal_shape[-1 - axis]
                matrix[:, axis, 2] *= ratio  # the shift
                matrix[:, 2, axis] /= ratio  # the change of depth for each pixel
            if query.frame == 0:  # a new file begins
                self._images = decode(query.path, self._frames)
            image = next(self._images)
            frame = query.frame if self._frames == "all" else None
            output = self._folder.output_path(query.path, frame, lossless_suffix(image, query.path))
            with writing(output) as path:
                write_image(_undo_pose(image, warp, matrix.float()), path)


def _undo_pose(image: DecodedImage, warp: Warp, matrix: Tensor) -> DecodedImage:
    """Pixels that come from outside the image are filled with the median of its border."""

    def align(values: np.ndarray) -> np.ndarray:
        fill = np.median(np.concatenate([*values[[0, -1]], values[:, 0], values[:, -1]]), axis=0)
        planes = torch.from_numpy(values - fill).permute(2, 0, 1).to(matrix.device)
        aligned = warp_images(planes[None], warp, matrix, mode="bicubic")[0].permute(1, 2, 0)
        return np.clip(aligned.cpu().numpy() + fill, values.min((0, 1)), values.max((0, 1)))

    alpha = None if image.alpha is None else align(image.alpha)
    return DecodedImage(align(image.values), alpha, image.full_scale)
