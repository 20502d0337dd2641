"""Figures of banks and matches. Each function returns a matplotlib figure and shows nothing.

The figures are not registered with pyplot: a notebook displays one that ends a cell, and a script
calls its ``savefig``.
"""

from manitorch.plot.curves import accuracy, convergence
from manitorch.plot.gallery import matches, patterns, templates
from manitorch.plot.parameter_space import cells

__all__ = ["accuracy", "cells", "convergence", "matches", "patterns", "templates"]
