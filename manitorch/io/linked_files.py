"""Finding the material and texture files that a mesh file names."""

import os
from pathlib import Path

from manitorch.core.limits import MAX_MESH_BYTES
from manitorch.io.textures import TextureImage


class LinkedFiles:
    """The files that one mesh file refers to.

    Attributes:
        missing: a description of each thing that was asked for and not found.
    """

    def __init__(self, mesh_path: Path) -> None:
        self.folder = mesh_path.parent
        self.missing: list[str] = []
        self._images: dict[Path, TextureImage] = {}

    def find(self, name: str, folder: Path | None = None) -> Path | None:
        """The file of this name, relative to ``folder`` or to the mesh.

        Exporters write the paths of their own machine, often a Windows one. So the bare name is
        tried too, and letter case is ignored if need be.
        """
        relative = Path(name.strip('"').replace("\\", "/"))
        for base in (folder or self.folder, self.folder):
            for candidate in (relative, Path(relative.name), Path("textures", relative.name)):
                path = _match_case(base, candidate)
                if os.path.isfile(path):
                    return path
        return None

    def read(self, path: Path) -> bytes:
        if path.stat().st_size > MAX_MESH_BYTES:
            raise ValueError(f"{path} is over the limit of {MAX_MESH_BYTES:,} bytes")
        return path.read_bytes()

    def image(self, name: str, folder: Path | None = None) -> TextureImage | None:
        """The texture of this name, or ``None`` if it is missing."""
        path = self.find(name, folder) or self.find(name.partition(" #")[0].strip(), folder)
        if path is None:
            self.report_missing(f"the texture {name}")
            return None
        if path not in self._images:
            self._images[path] = TextureImage(self.read(path), str(path))
        return self._images[path]

    def report_missing(self, description: str) -> None:
        if description not in self.missing:
            self.missing.append(description)


def _match_case(folder: Path, relative: Path) -> Path:
    """``folder / relative``, with each part that does not exist in the letter case that does."""
    path = folder
    for part in relative.parts:
        if not os.path.exists(path / part) and os.path.isdir(path) and os.access(path, os.R_OK):
            matches = (name for name in os.listdir(path) if name.casefold() == part.casefold())
            part = min(matches, default=part)
        path = path / part
    return path
