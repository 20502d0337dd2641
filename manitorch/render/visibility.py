"""Which face covers each sample: the only part of a view that a back end computes.

Samples lie at the integer points of a square grid. Faces are two-sided.
"""

import functools
import math
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.kernels.dispatch import has_kernels, kernel_or_reference

BACKENDS = ("auto", "numba", "pytorch3d", "torch")
_EMPTY_KEY = 2**63 - 1  # larger than the sort key of any face
_PAIR_VALUES = 16  # temporary values for each pair of a face and a sample

# Limits on one call of pytorch3d. On CUDA it keeps a table of views x bins x faces.
_MAX_TABLE_SIZE = 2**27  # entries; the table has a 32-bit index, and then takes half a gigabyte
_MAX_VIEWS = 32  # each view scans the faces of all views, so the time is quadratic in them
_MAX_BINS = 16  # bins along a side of the image, as in pytorch3d's default
_MIN_BIN_SIZE = 16  # samples along a side of a bin, also as in its default


def visible_faces(points: Tensor, faces: Tensor, side: int, backend: str) -> tuple[Tensor, Tensor]:
    """The nearest face at each sample and its depth, both ``(B, side, side)``.

    Args:
        points: ``(B, 3, V)`` float32 column, row and positive depth of each vertex.
        faces: ``(F, 3)`` vertex indices, or ``(B, F, 3)`` if the views show different meshes.

    Where no face is seen, the index is ``F`` and the depth infinite.
    """
    if backend == "auto" and has_kernels(points.device):
        backend = "numba"
    elif backend == "auto":
        backend = "pytorch3d" if points.is_cuda and _pytorch3d_works_on_cuda() else "torch"
    rasterizers = {
        "numba": _rasterize_numba,
        "pytorch3d": _rasterize_pytorch3d,
        "torch": _rasterize_torch,
    }
    arguments = points, faces if faces.ndim == 3 else faces[None], side
    return kernel_or_reference(
        lambda: rasterizers[backend](*arguments), lambda: _rasterize_torch(*arguments)
    )


def _empty_outputs(points: Tensor, faces: Tensor, side: int, backend: str) -> tuple[Tensor, Tensor]:
    shape = (points.shape[0], side, side)
    return faces.new_empty(shape), points.new_empty(shape)


def _under_vmap(
    _: Any, in_dims: tuple[int | None, ...], points: Tensor, faces: Tensor, *options: Any
) -> tuple[tuple[Tensor, ...], tuple[int, int]]:
    """The mapped axis joins the batch of views."""
    if in_dims[0] is None or in_dims[1] is not None:
        raise RuntimeError("vmap may run over the poses of a mesh, but not over its faces")
    points = points.movedim(in_dims[0], 0)
    outputs = visible_faces_op(points.flatten(0, 1), faces, *options)
    return tuple(output.unflatten(0, points.shape[:2]) for output in outputs), (0, 0)


# As an operator, rasterizing is one opaque node of a compiled graph.
visible_faces_op = torch.library.custom_op("manitorch::visible_faces", mutates_args=())(
    visible_faces
)
visible_faces_op.register_fake(_empty_outputs)
visible_faces_op.register_vmap(_under_vmap)


def import_pytorch3d() -> tuple[Any, Any]:
    """pytorch3d's ``Meshes`` and ``rasterize_meshes``, or an error that says how to get them."""
    try:
        from pytorch3d.renderer.mesh import rasterize_meshes
        from pytorch3d.structures import Meshes
    except Exception as error:  # a build for another torch fails in several ways
        raise ImportError(
            f"backend='pytorch3d' needs a pytorch3d built for torch {torch.__version__} ({error}). "
            "Install the official one with: pip install --no-build-isolation "
            "git+https://github.com/facebookresearch/pytorch3d.git, or use backend='auto'"
        ) from error
    return Meshes, rasterize_meshes


@functools.cache
def _pytorch3d_works_on_cuda() -> bool:
    corners = torch.eye(3, device="cuda")[None] + 1
    try:
        _rasterize_pytorch3d(corners, torch.arange(3, device="cuda")[None, None], 4)
    except (ImportError, RuntimeError):  # missing, or built without CUDA
        return False
    return True


def pytorch3d_call_size(faces: int, side: int) -> tuple[int, int]:
    """The views in one call, and the samples along a bin's side, that keep its table in bounds."""
    max_bins = min(_MAX_BINS, math.isqrt(_MAX_TABLE_SIZE // faces))
    bin_size = max(math.ceil(side / max_bins), _MIN_BIN_SIZE)
    bins = math.ceil(side / bin_size) ** 2
    return min(_MAX_TABLE_SIZE // (bins * faces), _MAX_VIEWS), bin_size


def _rasterize_pytorch3d(points: Tensor, faces: Tensor, side: int) -> tuple[Tensor, Tensor]:
    meshes, rasterize = import_pytorch3d()
    # Its screen runs from +1 to -1 across the grid, along both axes.
    screen = torch.cat([1 - (2 * points[:, :2] + 1) / side, points[:, 2:]], dim=1).mT.contiguous()
    count = faces.shape[1]
    views, bin_size = pytorch3d_call_size(count, side)
    # pytorch3d uses no bins on the CPU. A full bin drops faces, so each holds the whole mesh.
    bins = {"bin_size": 0 if points.is_cpu else bin_size, "max_faces_per_bin": count}
    batches = map(meshes, screen.split(views), faces.expand(len(points), -1, -1).split(views))
    parts = [rasterize(batch, side, faces_per_pixel=1, **bins)[:2] for batch in batches]
    index, depth = (chunking.concat(list(field))[..., 0] for field in zip(*parts, strict=True))
    empty = index < 0
    return (index % count).masked_fill_(empty, count), depth.masked_fill(empty, math.inf)


def _rasterize_numba(points: Tensor, faces: Tensor, side: int) -> tuple[Tensor, Tensor]:
    if points.device.type != "cpu":
        raise ValueError(f"backend='numba' runs on the CPU, not {points.device}; use 'auto'")
    from manitorch.kernels.launch import launch
    from manitorch.kernels.raster import rasterize

    index, depth = _empty_outputs(points, faces, side, "numba")
    launch(rasterize, len(points), 8 * faces.shape[1] + side**2, points, faces, index, depth)
    return index, depth


def _rasterize_torch(points: Tensor, faces: Tensor, side: int) -> tuple[Tensor, Tensor]:
    """Test the samples in each face's bounding box, and keep the smallest depth by scattering."""
    # A triangle is one face in one view. This is (corner, coordinate, triangle).
    count = faces.shape[1]
    indices = faces.flatten(1)[:, None].expand(len(points), 3, -1)
    corners = points.gather(2, indices).unflatten(2, (count, 3)).permute(3, 1, 0, 2).flatten(2)
    box_start = corners[:, :2].amin(0).ceil().clamp_min(0)
    box_size = (
        (corners[:, :2].amax(0).floor().clamp_max(side - 1) - box_start + 1).clamp_min(0).long()
    )
    counts = box_size[0] * box_size[1]
    ends = counts.cumsum(0)
    total = int(ends[-1])
    # Positive floats order like their bits, so one minimum finds depth and face together.
    nearest = faces.new_full((len(points) * side * side,), _EMPTY_KEY)
    chunk_size = chunking.chunk_rows(_PAIR_VALUES, points.device)
    for start in range(0, total, chunk_size):
        pairs = torch.arange(start, min(start + chunk_size, total), device=points.device)
        triangle = torch.searchsorted(ends, pairs, right=True)
        index_in_box = pairs - ends[triangle] + counts[triangle]
        width = box_size[0, triangle]
        row_in_box = index_in_box // width
        column = box_start[0, triangle] + (index_in_box - row_in_box * width)
        row = box_start[1, triangle] + row_in_box
        x, y, z = corners[:, :, triangle].unbind(1)
        x, y = x - column, y - row
        weights = x.roll(-1, 0) * y.roll(1, 0) - x.roll(1, 0) * y.roll(-1, 0)
        area = weights[0] + weights[1] + weights[2]
        inside = ((weights.amin(0) >= 0) | (weights.amax(0) <= 0)) & (area != 0)
        depth = (weights[0] * z[0] + weights[1] * z[1] + weights[2] * z[2]) / area
        view = triangle // count
        keys = depth.view(torch.int32).long() << 32 | triangle - view * count
        samples = (view * side + row.long()) * side + column.long()
        nearest.scatter_reduce_(0, samples, torch.where(inside, keys, _EMPTY_KEY), "amin")
    nearest = nearest.view(len(points), side, side)
    seen = nearest != _EMPTY_KEY
    return (
        torch.where(seen, nearest & 0xFFFFFFFF, count),
        torch.where(seen, (nearest >> 32).int().view(torch.float32), math.inf),
    )
