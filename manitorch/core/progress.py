"""Progress bars for long work, shown only in interactive sessions."""

import sys
from typing import Any

_DELAY = 2.0  # seconds; quick work shows nothing


def is_interactive() -> bool:
    """Whether this is a terminal or a notebook."""
    return getattr(sys.stderr, "isatty", lambda: False)() or "ipykernel" in sys.modules


def progress_bar(task: str, total: int | None = None, show: bool | None = None) -> Any:
    """A tqdm bar. By default it appears in terminals and notebooks only."""
    from tqdm import tqdm

    if show is None:
        return tqdm(desc=task, total=total, leave=False, delay=_DELAY, disable=not is_interactive())
    return tqdm(desc=task, total=total, leave=False, disable=not show)
