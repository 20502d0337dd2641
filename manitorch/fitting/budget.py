"""How many templates to place: a count for each class, or an error to reach."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from manitorch.core.checks import require_count, require_positive
from manitorch.manifolds.classes import in_class_order
from manitorch.manifolds.model import ManifoldModel

COVERAGE = 0.95  # the default
# The default ``max_size``. Drawn signals never run out, so their bank may be limited by memory.
MAX_SIZE = 4096
_MAX_DRAWN_SIZE = 2**19
_MAX_DRAWN_VALUES = 2**28


class ToleranceTarget(NamedTuple):
    """Bring ``coverage`` of the signals within ``tolerance``, with ``max_size`` as a limit."""

    tolerance: float
    coverage: float
    max_size: int


def class_counts(
    named: dict[str, ManifoldModel], size: Any, shape: Any, start: list[Tensor] | None
) -> tuple[list[int], bool]:
    """The templates of each manifold, and whether the user fixed those counts."""
    if shape is not None:
        if not isinstance(shape, Sequence):
            raise TypeError(f"shape must hold a count for each parameter, got {shape!r}")
        cells = math.prod(require_count(count, "shape") for count in shape)
        if size is not None and class_counts(named, size, None, None)[0] != [cells] * len(named):
            raise ValueError(f"shape={shape} gives {cells} templates a manifold, not size={size}")
        return [cells] * len(named), True
    if size is None:
        raise ValueError("give size, the number of templates, or a tolerance to build to")
    minimum = [1] * len(named) if start is None else [len(params) for params in start]
    if isinstance(size, Mapping):
        size = in_class_order(size, named, "size")
    if isinstance(size, list | tuple) or getattr(size, "ndim", 0) > 0:
        counts = [require_count(count, "size") for count in size]
        if len(counts) != len(named):
            raise ValueError(f"size has {len(counts)} counts for {len(named)} manifolds")
        if any(count < existing for count, existing in zip(counts, minimum, strict=True)):
            raise ValueError(f"size={counts} is below the {minimum} templates of init; raise it")
        return counts, True
    total = require_count(size, "size")
    if total < sum(minimum):
        needs = f"{len(named)} classes" if start is None else f"{sum(minimum)} templates of init"
        raise ValueError(f"size={total} is below the {needs}; raise it")
    # Raise the smallest counts to a common level, and hand out the remainder in order.
    level = total // len(named)
    while (excess := sum(max(existing, level) for existing in minimum) - total) > 0:
        level -= -(-excess // len(named))
    counts = [max(existing, level) for existing in minimum]
    for label in [i for i, count in enumerate(counts) if count == level][: total - sum(counts)]:
        counts[label] += 1
    return counts, False


def check_target(
    tolerance: Any,
    coverage: Any,
    max_size: Any,
    size: Any,
    method: str,
    named: dict[str, ManifoldModel],
    start: list[Tensor] | None,
    drawn: bool,
) -> ToleranceTarget:
    """The checked arguments of a fit to a tolerance."""
    if size is not None:
        raise ValueError("give size or tolerance, not both; max_size limits a tolerance's bank")
    if method != "auto":
        raise ValueError(f"tolerance needs method='auto', not {method!r}")
    coverage = require_positive(coverage, "coverage")
    if coverage > 1:
        raise ValueError(f"coverage is a fraction of at most 1, got {coverage}")
    minimum = len(named) if start is None else sum(map(len, start))
    if max_size is None:
        affordable = min(_MAX_DRAWN_VALUES // next(iter(named.values())).length, _MAX_DRAWN_SIZE)
        max_size = max(MAX_SIZE, affordable if drawn else 0, minimum)
    max_size = require_count(max_size, "max_size", minimum=minimum)
    return ToleranceTarget(require_positive(tolerance, "tolerance"), coverage, max_size)
