"""Keeping a decoder's log messages from the user."""

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def silence_logger(name: str) -> Iterator[None]:
    """Drop the records of a library's logger."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger(name)
    logger.addFilter(drop)
    try:
        yield
    finally:
        logger.removeFilter(drop)
