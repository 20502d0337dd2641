"""Figures of banks, matches, scenes and poses. Each function returns a figure and shows nothing.

The figures are not registered with pyplot: a notebook displays one that ends a cell, and a script
calls its ``savefig``.
"""

from manitorch.plot.curves import accuracy, convergence
from manitorch.plot.gallery import matches, patterns, templates
from manitorch.plot.objects import poses
from manitorch.plot.parameter_space import cells
from manitorch.plot.scenes import detections

__all__ = [
    "accuracy",
    "cells",
    "convergence",
    "detections",
    "matches",
    "patterns",
    "poses",
    "templates",
]
