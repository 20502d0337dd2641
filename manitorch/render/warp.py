"""Similarity warps of a pattern onto a canvas, and their derivatives.

A pose is ``(angle, shift_x, shift_y)``, and may end with a scale. It turns and scales the pattern
about its pivot, and puts the pivot at the centre of the canvas plus the shift.

Nothing here is a matrix product, since under TF32 one would move pixels by a hundredth.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

_BORDER = 2  # zeros round an image, so that its outermost cells are flat


def centred_pixels(size: tuple[int, int], like: Tensor) -> Tensor:
    """The ``(2, H, W)`` x and y of each pixel, from the centre of the image."""
    rows, columns = (
        torch.arange((1 - n) / 2, n / 2, device=like.device, dtype=like.dtype) for n in size
    )
    return torch.stack(torch.meshgrid(columns, rows, indexing="xy"))


def centre_of_mass(planes: Tensor) -> Tensor:
    """The ``(..., 2)`` x and y of ``(..., C, H, W)`` images' magnitudes, from their centres."""
    mass = planes.abs().sum(-3, keepdim=True)
    pixels = centred_pixels((mass.shape[-2], mass.shape[-1]), mass)
    return (mass / mass.sum((-2, -1), keepdim=True) * pixels).sum((-2, -1))


class Canvas:
    """The pixels that warps fill, on the device and of the type of ``like``."""

    def __init__(self, size: tuple[int, int], like: Tensor) -> None:
        self._pixels = centred_pixels(size, like)
        self._phases = like.new_zeros(2, 2, 1, 1)
        self._phases[0, 1].fill_(math.pi / 2)
        self._phases[1, 0].fill_(-math.pi / 2)

    def sources(self, poses: Tensor, pivot: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where each pixel reads the pattern, ``pivot + turn @ offsets``, and the last two."""
        poses = poses[:, :, None, None]
        turn = (poses[:, :1, None] + self._phases).cos()
        if poses.shape[1] > 3:
            turn = turn / poses[:, 3:, None]
        offsets = self._pixels - poses[:, 1:3]
        across = pivot[:, None, None].addcmul(turn[:, :, 0], offsets[:, :1])
        return across.addcmul(turn[:, :, 1], offsets[:, 1:]), turn, offsets


def warp(
    images: Tensor, pivot: Tensor, poses: Tensor, canvas: Canvas, mode: str = "bilinear"
) -> Tensor:
    """Warp ``(B or 1, C, H, W)`` images by ``B`` poses onto the canvas, differentiably."""
    from kornia.geometry.transform import remap

    x, y = canvas.sources(poses, pivot)[0].unbind(1)
    height, width = images.shape[2:]
    x, y = (x - (width - 1) / 2) * (2 / width), (y - (height - 1) / 2) * (2 / height)
    images = images.expand(len(poses), -1, -1, -1)
    return remap(images, x, y, mode, align_corners=False, normalized_coordinates=True)


class Cells:
    """``(B or 1, C, H, W)`` images as the bilinear patches between their pixels.

    Warping them equals ``warp``, and gives the exact derivative too. ``grid_sample`` cannot: it
    has no forward mode, and no deterministic backward.
    """

    def __init__(self, images: Tensor, pivot: Tensor, canvas: Canvas) -> None:
        padded = F.pad(images, (_BORDER,) * 4)
        across = padded[..., :-1] - padded[..., 1:]
        down = padded[..., :-1, :-1] - padded[..., 1:, :-1]
        twist = across[..., 1:, :] - across[..., :-1, :]
        # Each cell's first corner, how far it falls along y and x, and how each fall changes.
        terms = [padded[..., :-1, :-1], down, across[..., :-1, :], twist]
        self._terms = torch.stack(terms).transpose(1, 2)
        self._pivot, self._canvas = pivot + _BORDER, canvas
        self._first, self._last = pivot.new_zeros(2, 2, 1, 1).unbind()
        for last, side in zip(self._last, reversed(twist.shape[2:]), strict=True):
            last.fill_(side - 1)

    def warped(self, poses: Tensor) -> Tensor:
        """The ``(B, C, h, w)`` warps."""
        return self._sampled(self._canvas.sources(poses, self._pivot)[0])[0]

    def linearized(self, poses: Tensor) -> list[Tensor]:
        """The ``(B, C, h, w)`` warps, then their derivative along each part of the pose."""
        sources, turn, offsets = self._canvas.sources(poses, self._pivot)
        values, fall_y, fall_x = self._sampled(sources)
        turn = turn[..., None]
        shifts = (turn[:, 0] * fall_x[:, None]).addcmul_(turn[:, 1], fall_y[:, None])
        (by_x, by_y), (x, y) = shifts.unbind(1), offsets.split(1, dim=1)
        frame = [values, (by_x * y).addcmul_(by_y, x, value=-1), by_x, by_y]
        if poses.shape[1] > 3:
            frame.append((by_x * x).addcmul_(by_y, y) / poses[:, 3, None, None, None])
        return frame

    def _sampled(self, sources: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The values at ``(B, 2, h, w)`` positions, and how fast they fall along y and x."""
        sources = sources.clamp(self._first, self._last)
        cells, within = sources.long(), sources.frac()[:, :, None]
        count = self._terms.shape[2]
        image = 0 if count == 1 else torch.arange(count, device=cells.device)[:, None, None]
        terms = self._terms[:, :, image, cells[:, 1], cells[:, 0]].movedim(2, 0)
        fall_y, fall_x = terms[:, 1:3].addcmul(terms[:, 3:], within).unbind(1)
        top = terms[:, 0].addcmul(terms[:, 2], within[:, 0], value=-1)
        return top.addcmul_(fall_y, within[:, 1], value=-1), fall_y, fall_x
