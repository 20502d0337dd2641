"""The domains of the built-in manifolds, whose angles are periodic if they span 2 pi."""

import math
from collections.abc import Mapping

from manitorch.geometry.box import Domain, check_bounds
from manitorch.geometry.domain import Bounds


def pose_domain(ranges: Mapping[str, Bounds | None]) -> Domain:
    """A domain of the ranges that are not ``None``. An angle that spans 2 pi is periodic."""
    bounds = {name: check_bounds(name, pair) for name, pair in ranges.items() if pair is not None}
    if not bounds:
        raise ValueError(f"{', '.join(ranges)} are all None; give at least one of them a range")
    periodic = []
    for name, (low, high) in bounds.items():
        if name.startswith("angle") and math.isclose(high - low, math.tau, rel_tol=1e-4):
            periodic.append(name)
        elif name.startswith("angle") and high - low > math.tau:
            raise ValueError(f"{name}=({low}, {high}) spans more than 2 pi; give it in radians")
    return Domain(bounds, periodic)
