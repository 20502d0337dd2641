"""``manitorch match --aligned``: each image upright, at the size and depth of its file."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from manitorch.bank import Bank, Match
from manitorch.cli.outputs import MirroredFolder
from manitorch.cli.queries import Query
from manitorch.io.decode import decode
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.writing import lossless_suffix, write_image
from manitorch.manifolds.pattern import PatternManifold
from manitorch.render.moving import moved, whole_poses


class AlignedFiles:
    """Writes the queries of one run, with their poses undone."""

    def __init__(self, bank: Bank, paths: list[Path], folder: Path, frames: str) -> None:
        if not all(isinstance(manifold, PatternManifold) for manifold in bank.manifolds):
            raise ValueError("--aligned undoes the pose of a pattern; fit the bank to images")
        self._folder = MirroredFolder("--aligned", folder, paths)
        self._bank, self._frames = bank, frames
        self._pictures: Iterator[DecodedImage] = iter(())

    def write(self, queries: list[Query], found: Match) -> None:
        """Write the next queries, which come in the order of their files and frames."""
        for query, label, params in zip(queries, found.label.tolist(), found.params, strict=True):
            manifold = self._bank.manifolds[label]
            pose = whole_poses(params[None, : len(manifold.domain)], manifold.domain.names)
            pose[:, 1] *= query.size[1] / manifold.signal_shape[-1]
            pose[:, 2] *= query.size[0] / manifold.signal_shape[-2]
            if not query.frame:
                self._pictures = decode(query.path, self._frames)
            picture, frame = next(self._pictures), query.frame if self._frames == "all" else None
            place = self._folder.place(query.path, frame, lossless_suffix(picture, query.path))
            write_image(_upright(picture, pose.float()), place)


def _upright(picture: DecodedImage, pose: Tensor) -> DecodedImage:
    """Corners that the image did not show take the median of its border."""

    def undone(values: np.ndarray) -> np.ndarray:
        ground = np.median(np.concatenate([*values[[0, -1]], values[:, 0], values[:, -1]]), axis=0)
        planes = torch.from_numpy(values - ground).permute(2, 0, 1).to(pose.device)
        upright = moved(planes[None], pose, mode="bicubic")[0].permute(1, 2, 0).cpu().numpy()
        return np.clip(upright + ground, values.min((0, 1)), values.max((0, 1)))

    opacity = None if picture.opacity is None else undone(picture.opacity)
    return DecodedImage(undone(picture.values), opacity, picture.white)
