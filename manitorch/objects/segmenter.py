"""Masks from boxes, by SAM 2.1 (Ravi et al., "SAM 2: Segment Anything in Images and Videos")."""

import contextlib
import functools
import os
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core.progress import is_interactive

MODEL = "facebook/sam2.1-hiera-tiny"
MODEL_VARIABLE = "MANITORCH_SAM"  # names another SAM 2 model, or a folder that holds one
# The model's input. transformers' own processor needs torchvision, and works on the host.
_SIDE = 1024
_MEAN = (0.485, 0.456, 0.406)
_DEVIATION = (0.229, 0.224, 0.225)


def masks_from_boxes(image: Tensor, boxes: Tensor) -> Tensor:
    """``(N, H, W)`` boolean masks in a ``(3, H, W)`` image with values from 0 to 1."""
    model = _load_model(os.environ.get(MODEL_VARIABLE) or MODEL, image.device)
    image, (height, width) = image.float(), image.shape[1:]
    pixels = F.interpolate(image[None], (_SIDE, _SIDE), mode="bilinear", antialias=True)
    mean, deviation = image.new_tensor([_MEAN, _DEVIATION])[..., None, None]
    prompts = boxes.to(image) * image.new_tensor([_SIDE / width, _SIDE / height] * 2)
    outputs = model(
        pixel_values=(pixels - mean) / deviation, input_boxes=prompts[None], multimask_output=False
    )
    # One at a time, since the logits of a large photograph take four times the memory of its mask.
    logits = outputs.pred_masks[0].split(1)
    resized = (F.interpolate(one, (height, width), mode="bilinear")[0] for one in logits)
    masks = torch.cat([one > 0 for one in resized])
    # Where the segmenter sees no object, the box is its mask, and the score will show the misfit.
    for row, is_filled in enumerate(masks.flatten(1).any(1).tolist()):
        if not is_filled:
            left, top, right, bottom = boxes[row].round().long().tolist()
            masks[row, top:bottom, left:right] = True
    return masks


@functools.lru_cache(maxsize=1)
def _load_model(name: str, device: torch.device) -> Any:
    try:
        from transformers import Sam2Model
    except ImportError as error:
        raise ImportError(
            f"boxes need transformers for SAM 2 ({error}); install it with "
            "pip install 'manitorch[sam]', or give masks"
        ) from error
    try:
        with torch.device("cpu"), _quiet_transformers():
            model = Sam2Model.from_pretrained(name)
    except OSError as error:
        raise OSError(
            f"the segmenter {name} cannot be loaded; connect to the Hugging Face Hub once, set "
            f"{MODEL_VARIABLE} to a folder that holds it, or give masks ({error})"
        ) from error
    return model.to(device, torch.float32).eval()


@contextlib.contextmanager
def _quiet_transformers() -> Iterator[None]:
    """The checkpoint also holds a video model, and transformers warns that it loads only a part.

    Its progress bars stay only in interactive sessions, as this package's do.
    """
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    hides_bars = logging.is_progress_bar_enabled() and not is_interactive()
    logging.set_verbosity_error()
    if hides_bars:
        logging.disable_progress_bar()
    try:
        yield
    finally:
        logging.set_verbosity(verbosity)
        if hides_bars:
            logging.enable_progress_bar()
