"""Telling when the nearest point of a bank's manifolds is a poor answer.

Distance alone cannot: an odd grain of rice lies as far from its class as a screw does. So a
middling distance is doubted too, if the signal's values are spread unlike those of the bank's own.
"""

from dataclasses import dataclass

from torch import Tensor

from manitorch.core import chunking
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import as_rows

_ENOUGH = 128  # templates, to tell how much they vary
_NEVER_DOUBTED = 0.3  # of a template's variation, which interpolation and noise can explain
_UNSURE = 0.3  # more, for a single signal; it falls with the root of their count


@dataclass(frozen=True)
class Calibration:
    """What a bank's own signals were like.

    Attributes:
        signals: how many were seen.
        typical: their median distance to the nearest manifold. No nearer signal is far.
        far: the distance past which any signal is.
        peakedness: the range of ``log(mean|x|^2 mean x^4 / mean(x^2)^3)`` among them, widened.
            It is 0 for a flat-topped shape of any size and pose, and grows with shading.
    """

    signals: int
    typical: float
    far: float
    peakedness: tuple[float, float]


def peakedness_of(first: ManifoldModel, rows: Tensor) -> Tensor:
    """For each prepared row, as in ``Calibration``. It is NaN for a blank one."""

    def ratio(part: slice) -> Tensor:
        sizes = first.metric.moduli(rows[part])
        squares = sizes.div_(sizes.amax(1, keepdim=True)).square()
        return sizes.sum(1) ** 2 * squares.square().sum(1) / squares.sum(1) ** 3

    return chunking.concat_stream(map(ratio, chunking.row_chunks(rows))).log()


def lie_far(
    rows: Tensor,
    distances: Tensor,
    own: Calibration | None,
    first: ManifoldModel,
    templates: Tensor,
) -> Tensor:
    """Which prepared rows, at these distances from the manifolds, are unlike a bank's own."""
    blank = first.metric.blank_penalty(rows) > 0
    if own is None:
        return blank | (distances > least_far(first, templates, 1))
    peakedness = peakedness_of(first, rows)
    unlike = (peakedness < own.peakedness[0]) | (peakedness > own.peakedness[1])
    return blank | (distances > own.far) | (unlike & (distances > own.typical))


def variation_of(first: ManifoldModel, templates: Tensor) -> float:
    """How far a template lies from a flat signal, which any two of them have in common."""
    rows = as_rows(templates[:: max(len(templates) // _ENOUGH, 1)])
    return float(first.metric.subtract_mean(rows, first.space.real_shape)[0].norm(dim=1).mean())


def least_far(first: ManifoldModel, templates: Tensor, count: int) -> float:
    """The distance within which a bank that has seen ``count`` signals doubts none."""
    return (_NEVER_DOUBTED + _UNSURE / count**0.5) * variation_of(first, templates)
