"""How many samples to place: a count for each class, or an error to reach."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from manitorch.core.checks import require_count, require_positive
from manitorch.manifolds.model import ManifoldModel

COVERAGE = 0.95  # the default
# The default ``max_size``. Drawn signals never run out, so their bank may fill some memory.
MAX_SIZE, _MAX_DRAWN_SIZE, _MAX_DRAWN_VALUES = 4096, 2**19, 2**28


class Target(NamedTuple):
    """Bring ``coverage`` of the signals within ``tolerance``, with at most ``max_size`` samples."""

    tolerance: float
    coverage: float
    max_size: int


def class_counts(
    named: dict[str, ManifoldModel], size: Any, shape: Any, start: list[Tensor] | None
) -> tuple[list[int], bool]:
    """The samples of each manifold, and whether the user fixed those counts."""
    if shape is not None:
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape must hold a count for each parameter, got {shape!r}")
        cells = math.prod(require_count(count, "shape") for count in shape)
        if size is not None and class_counts(named, size, None, None)[0] != [cells] * len(named):
            raise ValueError(f"shape={shape} gives {cells} templates a manifold, not size={size}")
        return [cells] * len(named), True
    if size is None:
        raise ValueError("give size, the number of templates, or a tolerance to build to")
    least = [1] * len(named) if start is None else [len(own) for own in start]
    if isinstance(size, Mapping):
        by_name = {str(name): count for name, count in size.items()}
        if by_name.keys() != named.keys():
            raise ValueError(f"size has the classes {list(by_name)}, but needs {list(named)}")
        size = [by_name[name] for name in named]
    if isinstance(size, list | tuple) or getattr(size, "ndim", 0) > 0:
        counts = [require_count(count, "size") for count in size]
        if len(counts) != len(named):
            raise ValueError(f"size has {len(counts)} counts for {len(named)} manifolds")
        if any(count < had for count, had in zip(counts, least, strict=True)):
            raise ValueError(f"size={counts} is below the {least} templates of init; raise it")
        return counts, True
    total = require_count(size, "size")
    if total < sum(least):
        needs = f"{len(named)} classes" if start is None else f"{sum(least)} templates of init"
        raise ValueError(f"size={total} is below the {needs}; raise it")
    # Raise the smallest counts to a common level, and hand out what is left in order.
    level = total // len(named)
    while (excess := sum(max(had, level) for had in least) - total) > 0:
        level -= -(-excess // len(named))
    counts = [max(had, level) for had in least]
    for label in [i for i, count in enumerate(counts) if count == level][: total - sum(counts)]:
        counts[label] += 1
    return counts, False


def checked_target(
    tolerance: Any,
    coverage: Any,
    max_size: Any,
    size: Any,
    method: str,
    named: dict[str, ManifoldModel],
    start: list[Tensor] | None,
    drawn: bool,
) -> Target:
    """The arguments of a fit to a tolerance."""
    if size is not None:
        raise ValueError("give size or tolerance, not both; max_size limits a tolerance's bank")
    if method != "auto":
        raise ValueError(f"tolerance needs method='auto', not {method!r}")
    if (coverage := require_positive(coverage, "coverage")) > 1:
        raise ValueError(f"coverage is a share of at most 1, got {coverage}")
    least = len(named) if start is None else sum(map(len, start))
    if max_size is None:
        fitting = min(_MAX_DRAWN_VALUES // next(iter(named.values())).length, _MAX_DRAWN_SIZE)
        max_size = max(MAX_SIZE, fitting * drawn, least)
    max_size = require_count(max_size, "max_size", minimum=least)
    return Target(require_positive(tolerance, "tolerance"), coverage, max_size)
