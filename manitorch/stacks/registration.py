"""The result of ``register``."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.checks import FLOAT_TYPES, require_choice
from manitorch.geometry.warps import transform_points
from manitorch.render.sampling import Sampler, centred_pixels, xy_tensor
from manitorch.stacks.frames import Frames

INTERPOLATIONS = ("bilinear", "bicubic", "nearest")


@dataclass(frozen=True)
class Registration:
    """Where the reference lies in each of ``T`` frames.

    Attributes:
        matrices: ``(T, 3, 3)``, from the reference's pixels to each frame's, as in OpenCV's
            ``warpPerspective``. The last entry is 1.
        score: the normalized correlation of each frame with the reference, over their overlap,
            after a slight blur and without slow changes of brightness.
        converged: false for a frame that does not fit. It has a score of 0, and the matrix of the
            nearest frame toward the reference that does.
        size: the ``(H, W)`` of the frames.
    """

    matrices: Tensor
    score: Tensor
    converged: Tensor
    size: tuple[int, int] | None = None

    def align(self, frames: Any, *, interpolation: str = "bilinear") -> Tensor:
        """The frames with their motion undone, differentiably. Pixels from outside a frame are 0.

        Args:
            frames: ``(T, H, W)`` or ``(T, C, H, W)``: the stack, or other channels of it.
            interpolation: ``"bilinear"``, ``"bicubic"``, or ``"nearest"`` for labels.

        Returns:
            Floats in the shape and the units of ``frames``, on their device.
        """
        require_choice(interpolation, "interpolation", INTERPOLATIONS)
        stack = Frames(frames)
        count = len(self.matrices)
        height, width = self.size or stack.shape[-2:]
        if (len(stack), *stack.shape[-2:]) != (count, height, width):
            raise ValueError(
                f"frames has the shape {stack.shape}, but {count} frames of {height} x {width} "
                "were registered; pass (T, H, W) or (T, C, H, W)"
            )
        matrices = self.matrices.to(stack.device)
        with devices.public_call(stack.device):
            if isinstance(frames, Tensor) and frames.requires_grad:  # chunks would save no memory
                return undo_motion(stack.read(range(count)), matrices, interpolation)
            for part in stack.chunks(range(count)):
                rows = slice(part.start, part.stop)
                values = undo_motion(stack.read(part), matrices[rows], interpolation)
                if not part.start:
                    aligned = values.new_empty(stack.shape)
                aligned[rows] = values
        return aligned


def undo_motion(frames: Tensor, matrices: Tensor, interpolation: str) -> Tensor:
    """Sample ``(T, ..., H, W)`` frames where their matrices take each pixel."""
    if frames.dtype not in FLOAT_TYPES:
        frames = frames.to(torch.get_default_dtype())
    height, width = frames.shape[-2:]
    matrices = matrices.to(frames.dtype)
    centre = xy_tensor((width - 1) / 2, (height - 1) / 2, frames)[:, None]
    points = transform_points(matrices, centred_pixels((height, width), frames).flatten(1) + centre)
    planes = frames.reshape(len(frames), -1, height, width)
    # Zero padding would darken the pixels beside the border.
    values = Sampler((height, width), frames, "border").sample(planes, points, interpolation)
    is_inside = ((points - centre).abs() <= centre + 0.5).all(1, keepdim=True)
    # The sampler's coordinates round, which would change the reference in its last bits.
    is_still = (matrices == torch.eye(3, device=frames.device)).flatten(1).all(1)[:, None, None]
    return planes.flatten(2).where(is_still, values.where(is_inside, 0)).reshape(frames.shape)
