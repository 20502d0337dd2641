"""Sizes past which input is refused before anything is allocated. All lie well above real use."""

MAX_IMAGE_PIXELS = 150_000_000
MAX_VIEW_SAMPLES = 2**22
MAX_LOADED_VALUES = 2**32
MAX_MESH_ELEMENTS = 20_000_000
MAX_MESH_BYTES = 2**31
MAX_TEMPLATES = 2**22
MAX_BANK_VALUES = 2**32
MAX_TABLE_VALUES = 2**29


def require_bank_fits(templates: int, signal_length: int) -> None:
    """Refuse a bank with too many templates, or too many values in all."""
    if templates > MAX_TEMPLATES or templates * signal_length > MAX_BANK_VALUES:
        raise ValueError(
            f"a bank of size {templates:,} with {signal_length:,} values a template is over the "
            f"limit of {MAX_TEMPLATES:,} templates or {MAX_BANK_VALUES:,} values; "
            "use fewer templates or smaller signals"
        )


def require_mesh_fits(count: int) -> None:
    """Refuse a count of vertices or faces that no real mesh has."""
    if count > MAX_MESH_ELEMENTS:
        raise ValueError(
            f"{count:,} vertices or faces are over the limit of {MAX_MESH_ELEMENTS:,}; simplify it"
        )


def require_table_fits(samples: int, signals: int) -> None:
    """Refuse a table of signal-to-sample distances that would not fit in memory."""
    if samples * signals > MAX_TABLE_VALUES:
        raise ValueError(
            f"a table of {samples:,} samples by {signals:,} signals is over the limit of "
            f"{MAX_TABLE_VALUES:,} distances; use fewer of either, or method='remd', which streams"
        )
