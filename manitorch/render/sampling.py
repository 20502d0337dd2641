"""The torch image sampler, and warping whole images with it.

Values come from ``grid_sample``, and image gradients from the four neighbouring pixels. kornia's
``warp_perspective`` is not used: it makes its grid by matrix products, which TF32 rounds by a
hundredth of a pixel, and inverts each matrix numerically.
"""

import functools

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core.tracing import is_transformed
from manitorch.geometry.warps import Warp


class Sampler:
    """Interpolates images of one ``(height, width)`` at points in pixel coordinates.

    Pixel centres are whole numbers. ``padding`` is ``"zeros"`` or ``"border"``, as in torch.
    """

    def __init__(self, size: tuple[int, ...], like: Tensor, padding: str = "zeros") -> None:
        self._padding = padding
        # From pixels to the range from -1 to 1.
        self._scale = xy_tensor(2 / size[1], 2 / size[0], like)[:, None]
        self._offset = xy_tensor(1 / size[1] - 1, 1 / size[0] - 1, like)[:, None]

    def sample(self, images: Tensor, points: Tensor, mode: str = "bilinear") -> Tensor:
        """``(B or 1, C, H, W)`` images at ``(B, 2, n)`` points: ``(B, C, n)``, with gradients."""
        # ``grid_sample`` has no forward mode, and in older torch no second derivative.
        if mode == "bilinear" and is_transformed():
            return self.sample_with_gradients(images, points)[0]
        grid = self._offset.addcmul(points, self._scale).mT[:, None]
        images = images.expand(points.shape[0], -1, -1, -1)
        return F.grid_sample(images, grid, mode, self._padding, False)[:, :, 0]

    def sample_with_gradients(self, images: Tensor, points: Tensor) -> tuple[Tensor, ...]:
        """A bilinear ``sample`` and its exact derivatives along x and y, each ``(B, C, n)``.

        Autograd cannot give them: ``grid_sample`` has no forward mode, and on CUDA no
        deterministic backward.
        """
        corners = points.floor()
        fraction_x, fraction_y = (points - corners).split(1, dim=1)
        images = images.expand(points.shape[0], -1, -1, -1)
        read = self._gather_neighbours if is_transformed() else self._sample_neighbours
        left, right = read(images, corners).unflatten(2, (2, 2)).unbind(3)
        steps = right - left
        top, bottom = left.addcmul(steps, fraction_x[:, None]).unbind(2)
        gradient_x = steps[:, :, 0].lerp(steps[:, :, 1], fraction_y)
        gradient_y = bottom - top
        return top.addcmul(gradient_y, fraction_y), gradient_x, gradient_y

    def _sample_neighbours(self, images: Tensor, corners: Tensor) -> Tensor:
        """``(B, C, 4, n)``: the four pixels from each top left corner on, in reading order."""
        grid = self._neighbour_offsets.addcmul(corners[:, :, None], self._scale[..., None])
        return F.grid_sample(images, grid.movedim(1, 3), "nearest", self._padding, False)

    def _gather_neighbours(self, images: Tensor, corners: Tensor) -> Tensor:
        """The same in more launches, but by operators that have every derivative."""
        height, width = images.shape[-2:]
        # A point that is farther out reads the same two pixels of padding.
        mode = "constant" if self._padding == "zeros" else "replicate"
        pixels = F.pad(images, (2, 2, 2, 2), mode).flatten(2)
        x, y = corners.detach().nan_to_num(0).unbind(1)
        row_length = width + 4
        first = (y.clamp(-2, height).long() + 2) * row_length + x.clamp(-2, width).long() + 2
        indices = torch.cat([first + offset for offset in (0, 1, row_length, row_length + 1)], 1)
        indices = indices[:, None].expand(-1, images.shape[1], -1)
        return pixels.gather(2, indices).unflatten(2, (4, -1))

    @functools.cached_property
    def _neighbour_offsets(self) -> Tensor:
        """``(2, 4, 1)``: ``_offset`` for the four pixels round a point, in reading order."""
        offsets = self._offset.repeat(1, 4)
        offsets[0, 1::2] += self._scale[0]
        offsets[1, 2:] += self._scale[1]
        return offsets[..., None]


def warp_images(
    images: Tensor,
    warp: Warp,
    inverse_maps: Tensor,
    size: tuple[int, int] | None = None,
    mode: str = "bilinear",
) -> Tensor:
    """Resample ``(B, ..., H, W)`` images onto a canvas of ``size``, by default their own.

    ``inverse_maps`` are ``(B, 3, 3)`` matrices of ``warp`` that map output pixels to source
    coordinates. The origin of each image is its centre.
    """
    height, width = images.shape[-2:]
    size = size or (height, width)
    points = warp.transform(inverse_maps, centred_pixels(size, images).flatten(1))
    points = points + xy_tensor((width - 1) / 2, (height - 1) / 2, images)[:, None]
    planes = images.reshape(images.shape[0], -1, height, width)
    values = Sampler((height, width), images).sample(planes, points, mode)
    return values.reshape(inverse_maps.shape[0], *images.shape[1:-2], *size)


def xy_tensor(x: float, y: float, like: Tensor) -> Tensor:
    """``[x, y]`` created on the device of ``like``, since a copy from the host would sync."""
    pair = like.new_full((2,), x)
    pair[1].fill_(y)
    return pair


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
