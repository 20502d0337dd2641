"""Getting geometry and colours from mesh files and from other libraries' mesh objects."""

import os
import warnings
import zlib
from pathlib import Path
from typing import Any, NamedTuple, Self

from torch import Tensor

from manitorch.core.limits import MAX_MESH_BYTES
from manitorch.io.appearance import Appearance
from manitorch.io.files import MESH_SUFFIXES, PathLike, existing_path
from manitorch.io.linked_files import LinkedFiles
from manitorch.io.mesh_checks import check_mesh
from manitorch.io.mesh_files import parse_mesh_file
from manitorch.io.parsed_mesh import ParsedMesh
from manitorch.io.pytorch3d_colors import pytorch3d_appearance
from manitorch.io.trimesh_colors import TrimeshColors
from manitorch.io.trimesh_scenes import merge_appearances, merge_scene

_MAX_ROUNDING_ERROR = 1e-5  # fraction of a mesh's extent; 0.01 pixels in the largest view
_MAX_NAMED_FILES = 5  # in the warning about missing ones


class FileColors(NamedTuple):
    """The outcome of reading a file's colours. Its faults are reported once they are asked for."""

    path: str
    faces_checksum: int
    appearance: Appearance | None
    missing: list[str]
    error: str | None


class _Geometry(NamedTuple):
    vertices: Tensor
    faces: Tensor


class LoadedMesh(_Geometry):
    """A mesh from a file. Unlike other pairs of tensors, it does not set a manifold's dtype.

    The colours are an attribute and not a field, so that it unpacks into two.
    """

    file_colors: FileColors | None = None

    def _replace(self, /, **changes: Any) -> Self:  # type: ignore[override]
        mesh = super()._replace(**changes)
        vars(mesh).update(vars(self))
        return mesh


def load_mesh(path: PathLike) -> tuple[Tensor, Tensor]:
    """Read an OFF, OBJ, PLY, STL or GLB file as ``(V, 3)`` float32 vertices and ``(F, 3)`` faces.

    Polygons become triangles, and several bodies become one mesh. Both tensors are on the CPU.
    The vertices are float64 if float32 would distort the shape, as it does far from the origin.
    The pair also carries the file's colours and textures, for ``ObjectManifold(color=True)``.
    """
    path = existing_path(path)
    vertices, faces, parsed = _read_mesh(path)
    used = vertices[faces.unique()]
    rounding_error = (used.float() - used).abs().max()
    extent = (used.amax(0) - used.amin(0)).max()
    needs_float64 = rounding_error > _MAX_ROUNDING_ERROR * extent
    mesh = LoadedMesh(vertices if needs_float64 else vertices.float(), faces)
    colors = _read_colors(path, parsed, faces)
    if colors.appearance is not None or colors.missing or colors.error:
        mesh.file_colors = colors
    return mesh


def as_mesh(mesh: Any) -> tuple[Tensor, Tensor]:
    """Checked vertices and faces of a path, a trimesh, a pytorch3d ``Meshes`` or such a pair."""
    if isinstance(mesh, str | os.PathLike):
        return _read_mesh(existing_path(mesh))[:2]
    if hasattr(mesh, "verts_packed"):
        if len(mesh) != 1:
            raise ValueError(f"mesh is a batch of {len(mesh)} meshes; pass one, as in mesh[0]")
        return check_mesh(mesh.verts_packed(), mesh.faces_packed())
    if _is_scene(mesh):
        return check_mesh(*merge_scene(mesh))
    if hasattr(mesh, "vertices"):
        return check_mesh(mesh.vertices, getattr(mesh, "faces", []))
    if isinstance(mesh, tuple | list) and len(mesh) == 2:
        return check_mesh(*mesh)
    raise TypeError(
        "mesh must be a path, a trimesh, a pytorch3d Meshes or (vertices, faces), "
        f"not {type(mesh).__name__}"
    )


def as_colored_mesh(mesh: Any) -> tuple[Tensor, Tensor, Appearance | None]:
    """The vertices and faces of ``as_mesh``, and their colours, or ``None`` if they have none.

    Missing texture and material files give one warning. Damaged colours raise ``ValueError``.
    """
    if isinstance(mesh, str | os.PathLike):
        path = existing_path(mesh)
        vertices, faces, parsed = _read_mesh(path)
        return vertices, faces, _checked_appearance(_read_colors(path, parsed, faces))
    vertices, faces = as_mesh(mesh)
    if isinstance(mesh, LoadedMesh) and mesh.file_colors is not None:
        if _checksum(faces) != mesh.file_colors.faces_checksum:
            raise ValueError(
                f"the colours of {mesh.file_colors.path} do not fit its faces, which were changed "
                "after load_mesh; edit it as a trimesh, or pass tuple(mesh) to drop them"
            )
        return vertices, faces, _checked_appearance(mesh.file_colors)
    try:
        return vertices, faces, _object_appearance(mesh)
    except (ValueError, IndexError, OSError) as error:
        raise ValueError(f"the colours of the mesh cannot be read: {error}") from error


def _is_scene(mesh: Any) -> bool:
    return hasattr(mesh, "graph") and hasattr(mesh, "geometry")


def _object_appearance(mesh: Any) -> Appearance | None:
    if hasattr(mesh, "verts_packed"):
        return pytorch3d_appearance(mesh)
    if _is_scene(mesh):
        return merge_appearances(mesh, TrimeshColors().appearance)
    return TrimeshColors().appearance(mesh)


def _read_mesh(path: Path) -> tuple[Tensor, Tensor, ParsedMesh]:
    suffix = path.suffix.lower()
    if suffix not in MESH_SUFFIXES or path.is_dir():
        raise ValueError(f"{path} is not a mesh file; use one of {', '.join(MESH_SUFFIXES)}")
    if path.stat().st_size > MAX_MESH_BYTES:
        raise ValueError(f"{path} is over the limit of {MAX_MESH_BYTES:,} bytes; simplify it")
    data = path.read_bytes()
    try:
        parsed = parse_mesh_file(data, suffix)
        return *check_mesh(parsed.vertices, parsed.faces), parsed
    except Exception as error:  # trimesh's parsers fail with whatever their NumPy calls raise
        if isinstance(error, MemoryError):
            raise
        cause = error if isinstance(error, ValueError) else "its data does not match its header"
        raise ValueError(f"{path} cannot be read as a mesh: {cause}") from error


def _read_colors(path: Path, parsed: ParsedMesh, faces: Tensor) -> FileColors:
    """Neither raises nor warns, since the caller may want only the geometry."""
    files = LinkedFiles(path)
    appearance = cause = None
    try:
        appearance = parsed.read_appearance(files)
    except (ValueError, OSError) as error:
        cause = str(error)
    except (LookupError, TypeError, AttributeError, ArithmeticError):
        cause = "its materials are malformed, or refer to data that it does not hold"
    return FileColors(str(path), _checksum(faces), appearance, files.missing, cause)


def _checked_appearance(colors: FileColors) -> Appearance | None:
    failure = f"the colours of {colors.path} cannot be read"
    if colors.error is not None:
        raise ValueError(f"{failure}: {colors.error}")
    if colors.appearance is not None:
        try:
            colors.appearance.decode_textures()
        except ValueError as error:
            raise ValueError(f"{failure}: {error}") from error
    if colors.missing:
        names = ", ".join(colors.missing[:_MAX_NAMED_FILES])
        if len(colors.missing) > _MAX_NAMED_FILES:
            names += f" and {len(colors.missing) - _MAX_NAMED_FILES} more"
        warnings.warn(
            f"{colors.path}: cannot find {names}; using plain colours there", stacklevel=3
        )
    return colors.appearance


def _checksum(faces: Tensor) -> int:
    return zlib.crc32(faces.cpu().numpy().tobytes())
