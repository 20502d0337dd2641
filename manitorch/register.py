"""``register``: the motion of each frame of a stack, relative to a reference."""

import numbers
from typing import Any

import torch
from torch import Tensor

from manitorch.core import devices
from manitorch.core.checks import as_tensor, require_choice
from manitorch.core.limits import require_scene_fits
from manitorch.core.progress import progress_bar
from manitorch.stacks.frames import Frames, check_values
from manitorch.stacks.reference import MODELS, Reference
from manitorch.stacks.registration import Registration
from manitorch.stacks.tracking import Tracker

_MIN_SIDE = 16  # pixels; in less, a fit cannot be told from chance
_CPU_CHUNK_VALUES = 2**22  # enough frames to share the overhead of each step
_MAX_COLOURS = 4  # a last axis this short holds colours


def register(frames: Any, *, reference: Any = 0, model: str = "rigid") -> Registration:
    """Register each frame of a stack to a reference, to a fraction of a pixel.

    It maximizes the normalized correlation over the overlap, so gain and offset do not matter.
    Each frame starts from the one before, and is searched for globally if that fails.

    Args:
        frames: ``(T, H, W)`` or ``(T, C, H, W)``, of any real type: a tensor, an array or a list
            of frames. A lazy or memory-mapped array is read a chunk at a time.
        reference: a position in ``frames``, or an image in the shape of a frame.
        model: ``"translation"``, ``"rigid"``, ``"similarity"``, ``"affine"`` or ``"projective"``.

    Returns:
        A ``Registration``, on the device of ``frames`` and without gradients.

    Example:
        >>> scene = torch.rand(80, 80, generator=torch.Generator().manual_seed(0))
        >>> frames = torch.stack([scene[10:74, 10:74], scene[7:71, 5:69]])
        >>> register(frames, model="translation").matrices[1, :2, 2].round(decimals=1)
        tensor([5., 3.])
    """
    require_choice(model, "model", MODELS)
    stack = Frames(frames)
    _require_images(stack.shape)
    count, device = len(stack), stack.device
    with devices.no_grad_call(device), progress_bar("registering", count) as bar:
        image, runs = _reference_and_runs(stack, reference)
        prepared = Reference(image, model, device)
        dtype = torch.float64 if stack.read(range(1)).dtype == torch.float64 else torch.float32
        matrices = torch.eye(3, device=device, dtype=dtype).repeat(count, 1, 1)
        scores = matrices.new_ones(count)
        converged = torch.ones_like(scores, dtype=torch.bool)
        for run in runs:
            tracker = Tracker(prepared)
            for part in stack.chunks(run, _CPU_CHUNK_VALUES):
                rows = torch.arange(part.start, part.stop, part.step, device=device)
                found = tracker.register(stack.read(part))
                for field, values in zip((matrices, scores, converged), found, strict=True):
                    field[rows] = values.to(field.dtype)
                bar.update(len(part))
    return Registration(matrices, scores, converged, (stack.shape[-2], stack.shape[-1]))


def _require_images(shape: tuple[int, ...]) -> None:
    if shape[-1] <= _MAX_COLOURS < min(shape[-3:-1]):
        raise ValueError(
            f"frames has the shape {shape}, which seems to have its channels last; pass "
            "(T, C, H, W), for example by np.moveaxis(frames, -1, 1)"
        )
    if min(shape[-2:]) < _MIN_SIDE:
        raise ValueError(f"frames need {_MIN_SIDE} pixels each way, got the shape {shape}")
    require_scene_fits(*shape[-2:])


def _reference_and_runs(stack: Frames, reference: Any) -> tuple[Tensor, list[range]]:
    """The reference's image, and the runs of positions that lead away from it."""
    count = len(stack)
    if getattr(reference, "shape", None) == ():
        reference = reference.item()
    if isinstance(reference, numbers.Integral) and not isinstance(reference, bool):
        if not -count <= int(reference) < count:
            raise ValueError(f"reference is {reference}, but there are only {count} frames")
        position = int(reference) % count
        runs = [range(position + 1, count), range(position - 1, -1, -1)]
        return stack.read(range(position, position + 1))[0], runs
    if reference is None or isinstance(reference, numbers.Number | str):
        raise TypeError(f"reference must be a position in frames or an image, got {reference!r}")
    image = as_tensor(reference, "reference")
    if image.shape != stack.shape[1:]:
        remedy = "to find a smaller pattern in frames, use Locator"
        if image.shape[-2:] == stack.shape[-2:]:
            remedy = "give both the same channels"
        raise ValueError(
            f"reference has the shape {tuple(image.shape)}, but a frame has {stack.shape[1:]}; "
            f"{remedy}"
        )
    return check_values(image, "reference"), [range(count)]
