"""What the parser of a mesh file returns."""

from collections.abc import Callable
from typing import NamedTuple

from numpy import ndarray

from manitorch.io.appearance import Appearance
from manitorch.io.linked_files import LinkedFiles


class ParsedMesh(NamedTuple):
    """The geometry, and a function that reads the colours, whose faults thus spare the geometry."""

    vertices: ndarray
    faces: ndarray
    read_appearance: Callable[[LinkedFiles], Appearance | None] = lambda files: None
