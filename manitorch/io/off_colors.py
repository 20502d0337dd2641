"""The vertex and face colours of an OFF file."""

import numpy as np

from manitorch.io.appearance import Appearance
from manitorch.io.color_values import unit_colors
from manitorch.io.polygons import Triangulation


def off_appearance(
    keyword: str, vertex_rows: list[list[str]], face_rows: list[list[str]], mesh: Triangulation
) -> Appearance | None:
    """``keyword`` is the file's first word, such as ``COFF``. A face's own colour comes first."""
    appearance = None
    if "C" in keyword:
        start = 6 if "N" in keyword else 3  # a normal precedes the colour
        values = [row[start : start + 3] for row in vertex_rows]
        if any(len(color) < 3 for color in values):
            raise ValueError(f"it starts with {keyword}, but a vertex has no colour")
        colors = unit_colors(np.array(values, np.float64))
        appearance = Appearance(len(mesh.faces), colors[mesh.faces])
    # A single number after the indices refers to a colour map, which the file does not hold.
    values = [row[int(row[0]) + 1 :][:3] for row in face_rows]
    has_color = np.array([len(color) == 3 for color in values])
    if has_color.any():
        colors = np.zeros((len(values), 3), np.float32)
        colors[has_color] = unit_colors(np.array([v for v in values if len(v) == 3], np.float64))
        faces = has_color[mesh.polygons]
        appearance = appearance or Appearance(len(mesh.faces))
        appearance.corner_colors[faces] = colors[mesh.polygons[faces], None]
    return appearance
