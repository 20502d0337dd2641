"""The score that clutter gives a template by chance.

It falls with the number of pixels that have an edge. It rises as the template's spectrum narrows,
since a few long lines are easier to meet than many short ones. The constants are an upper envelope
of the best scores of 60 patterns, plain and textured, in photographs that do not show them.
"""

import math

import torch

from manitorch.scenes.rectified.alignment import Template

_FACTOR = 21.0
_TILTED_FACTOR = 26.0  # more parameters fit clutter better
_PIXELS_EXPONENT = -0.75
_NARROWNESS_EXPONENT = 0.45
_MAX_SCORE = 0.7  # for pixel values too, whose chance scores depend more on the scene


def chance_score(template: Template, is_tilted: bool) -> float:
    """A score that the best pose in a photograph of half a million pixels seldom reaches."""
    energies = template.values.square().sum(0)
    if not template.window.edges or not energies.any():
        return _MAX_SCORE
    # The geometric mean of the pixels in the window, and those that share the energy.
    pixels = math.sqrt(template.window.gains[0].count_nonzero() / energies.square().sum())
    field = torch.complex(*template.values)
    spectrum = torch.fft.fft2(field, [2 * side for side in field.shape]).abs().square()
    narrowness = float(spectrum.square().mean() / spectrum.mean().square())
    factor = _TILTED_FACTOR if is_tilted else _FACTOR
    fisher_z = factor * pixels**_PIXELS_EXPONENT * narrowness**_NARROWNESS_EXPONENT
    return min(math.tanh(fisher_z), _MAX_SCORE)
