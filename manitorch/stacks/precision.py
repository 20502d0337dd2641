"""Predicting from the reference alone how exact a pose from each level will be.

The image gradients of a noisy picture are partly noise, which moves the pose. In a smooth picture
a coarser level loses most of that and little of the signal, so it is the more exact one.
"""

import torch
from torch import Tensor

from manitorch.scenes.overlap import TiledPoints
from manitorch.scenes.pyramid import Level

# What white noise of unit variance leaves in a mean square:
_NOISE_IN_THIRD_DIFFERENCES = (12 / 16) ** 2  # along both axes of the finest level
_NOISE_IN_GRADIENTS = (0.0586, 0.040, 0.037)  # times spacing ** 4; the last holds for all coarser

_MIN_SIGNAL = 0.02  # relative to the noise; less cannot be measured
_ALIASING = 0.005  # the error that is left without noise, in a level's pixels


def noise_variance(finest: Level) -> float:
    """The variance of a frame's white noise, summed over its channels."""
    differences = finest.planes.diff(3, dim=-1).diff(3, dim=-2)
    return float(differences.square().mean((2, 3)).sum()) / _NOISE_IN_THIRD_DIFFERENCES


def squared_error(
    level: Level, number: int, samples: TiledPoints, pixel_steps: Tensor, noise: float
) -> float:
    """The mean squared error, in pixels, of a shift and rotation between two such frames."""
    # Along each eigenvector, the mean square of the gradient is that of the signal plus the noise.
    steps = pixel_steps[:3].double()
    hessian = samples.hessian[:3, :3] * steps * steps[:, None]
    energies = torch.linalg.eigvalsh(hessian) * level.planes.var((2, 3)).sum()
    in_noise = noise * _NOISE_IN_GRADIENTS[min(number, 2)] / level.spacing**4
    signals = (energies - in_noise).clamp_min(_MIN_SIGNAL * in_noise + 1e-30)
    # The noise of both frames meets the signal, and about half of one's meets the other's.
    variance = float((noise * (2 * signals + in_noise / 2) / signals.square()).sum())
    pixels = len(level.planes[0]) * len(samples.weights) * level.spacing**2
    return variance / pixels + (_ALIASING * level.spacing) ** 2
