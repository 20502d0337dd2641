"""Size limits, which are checked before anything is allocated. All lie well above real use."""

import torch

from manitorch.core.memory import require_memory

MAX_IMAGE_PIXELS = 150_000_000
MAX_SCENE_SIDE = 2**16  # float32 coordinates are then exact to a hundredth of a pixel
MAX_VIEW_SAMPLES = 2**22
MAX_LOADED_VALUES = 2**32
MAX_MESH_ELEMENTS = 20_000_000
MAX_MESH_BYTES = 2**31
MAX_TEMPLATES = 2**22
MAX_BANK_VALUES = 2**32
MAX_TABLE_VALUES = 2**29


def require_bank_fits(
    templates: int,
    signal_length: int,
    example: torch.Tensor,
    copies: float = 1,
    remedy: str = "use fewer templates or smaller signals",
) -> None:
    """Refuse a bank that is over the limits, or whose ``copies`` would not fit in memory.

    The bank will have the device and dtype of ``example``.
    """
    bank = f"a bank of size {templates:,} with {signal_length:,} values a template"
    if templates > MAX_TEMPLATES or templates * signal_length > MAX_BANK_VALUES:
        raise ValueError(
            f"{bank} is over the limit of {MAX_TEMPLATES:,} templates or {MAX_BANK_VALUES:,} "
            f"values; {remedy}"
        )
    needed = copies * templates * signal_length * example.element_size()
    require_memory(needed, example.device, bank, remedy)


def require_image_fits(height: int, width: int) -> None:
    """Refuse an image by the size in its header."""
    if height * width > MAX_IMAGE_PIXELS:
        raise ValueError(f"{width} x {height} is over the limit of {MAX_IMAGE_PIXELS:,} pixels")


def require_scene_fits(height: int, width: int) -> None:
    """Refuse a scene that is too large to search."""
    if height * width > MAX_IMAGE_PIXELS or max(height, width) > MAX_SCENE_SIDE:
        raise ValueError(
            f"a scene of {width} x {height} is over the limit of {MAX_IMAGE_PIXELS:,} pixels, or "
            f"{MAX_SCENE_SIDE:,} a side; search it in overlapping parts"
        )


def require_mesh_fits(count: int) -> None:
    """Refuse a count of vertices or faces that no real mesh has."""
    if count > MAX_MESH_ELEMENTS:
        raise ValueError(
            f"{count:,} vertices or faces are over the limit of {MAX_MESH_ELEMENTS:,}; simplify it"
        )


def require_table_fits(templates: int, signals: int) -> None:
    """Refuse a table of signal-to-template distances that would not fit in memory."""
    if templates * signals > MAX_TABLE_VALUES:
        raise ValueError(
            f"a table of {templates:,} templates by {signals:,} signals is over the limit of "
            f"{MAX_TABLE_VALUES:,} distances; use fewer of either, or method='remd', which streams"
        )
