"""Speed, agreement, gradients, pose recovery and memory of object views on the psb8 meshes.

The pytorch3d columns appear where it is installed.
"""

import csv
import functools
import itertools
import math
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import manitorch as mt
from benchmarks import common, poses, protocols
from manitorch.geometry.orientation import matrices_and_axes
from manitorch.render.visibility import import_pytorch3d, visible_faces

Rows = Iterator[dict[str, Any]]
EQUIVALENT = 0.05  # distance; less than a turn of one degree changes a view


def _backends(device: torch.device) -> list[str]:
    own = ["numba", "torch"] if device.type == "cpu" else ["torch"]
    try:
        import_pytorch3d()
    except ImportError:
        return own
    return [*own, "pytorch3d"]


def _mesh_with(faces: float, data: Path) -> Path:
    with open(data / "psb8" / "index.csv", encoding="utf-8") as index:
        row = min(csv.DictReader(index), key=lambda row: abs(int(row["faces"]) - faces))
    return data / "psb8" / row["file"]


def _views(path: Any, options: Namespace, backend: str = "auto") -> mt.ObjectManifold:
    return mt.ObjectManifold(path, align="pca", backend=backend).to(options.device)


def _draws(manifold: mt.Manifold, count: int) -> torch.Tensor:
    return manifold.domain.sample(count, torch.Generator().manual_seed(0))


def _rasterizer(manifold: mt.ObjectManifold, count: int, backend: str) -> Any:
    renderer = manifold._renderer
    rotations = matrices_and_axes(manifold.domain, _draws(manifold, count))[0]
    points = renderer.screen_points(manifold.vertices, rotations)
    return functools.partial(visible_faces, points, manifold.faces, renderer.film.side, backend)


def _one_of_each_class(options: Namespace) -> list[Path]:
    return [paths[0] for paths in protocols.mesh_files(options.data).values()][
        : 1 if options.quick else None
    ]


def speed(options: Namespace) -> Rows:
    """Whole views a second, against pytorch3d's rasterizer alone on the same samples."""
    for faces in (600,) if options.quick else (600, 1400, 14000):
        methods, counts = {}, {"numba": 1000, "torch": 100, "pytorch3d": 8}
        for backend in _backends(options.device):
            views = _views(_mesh_with(faces, options.data), options, backend)
            counts[backend] = counts[backend] if options.device.type == "cpu" else 1000
            methods[backend] = functools.partial(views, _draws(views, counts[backend]))
            if backend == "pytorch3d":
                methods[backend] = _rasterizer(views, counts[backend], backend)
        rates = {b: counts[b] / t for b, t in common.race(methods, options.device, 5)[1].items()}
        row = {"faces": len(views.faces), **{name: f"{rate:,.1f}" for name, rate in rates.items()}}
        peer = rates.pop("pytorch3d", None)
        yield row | {
            f"{name} / pytorch3d": f"{rate / peer:.0f} x" for name, rate in rates.items() if peer
        }


def agreement(options: Namespace) -> Rows:
    """The share of samples with the same face, and the same surface, in a view of each mesh."""
    paths = sorted(options.data.glob("psb8/*/*.off"))[: 2 if options.quick else None]
    backends, shares = _backends(options.device), {}
    for path in paths:
        views = _views(path, options)
        seen = {backend: _rasterizer(views, 1, backend)() for backend in backends}
        for pair in itertools.combinations(backends, 2):
            shares.setdefault(pair, []).append(poses.agreement(views, *(seen[b] for b in pair)))
    for pair, values in shares.items():
        faces, surfaces = torch.tensor(values).T
        yield {
            "back ends": " and ".join(pair),
            "meshes": len(values),
            "same face": f"{faces.mean():.4%}",
            "same surface": f"{surfaces.mean():.4%}",
            "on the worst mesh": f"{faces.min():.2%}, {surfaces.min():.2%}",
        }


def gradients(options: Namespace) -> Rows:
    """The median cosine of autograd with finite differences, for a view 5 degrees away."""
    meshes = {path.parent.name: path for path in _one_of_each_class(options)} | {
        "plate": poses.PLATE
    }
    for backend in _backends(options.device):
        cosines = {
            n: poses.gradient_cosines(_views(m, options, backend), 11) for n, m in meshes.items()
        }
        yield {"back end": backend, **{name: f"{c.median():.3f}" for name, c in cosines.items()}}


def recovery(options: Namespace) -> Rows:
    """Unseen poses that ``project`` finds within 2 degrees, and with equivalent views counted."""
    for path in _one_of_each_class(options):
        views, row = _views(path, options), {"mesh": f"{path.parent.name}/{path.name}"}
        truth = _draws(views, 10 if options.quick else 200)
        for method in ("gauss-newton", "gradient"):
            found = mt.project(views, views(truth), method=method)
            ours, theirs = (
                matrices_and_axes(views.domain, params)[0] for params in (found.params, truth)
            )
            close = ((ours * theirs).sum((1, 2)) - 1) / 2 >= math.cos(math.radians(2))
            either = close | (found.distance < EQUIVALENT)
            row[method] = f"{close.double().mean():.1%}, {either.double().mean():.1%}"
        yield row


def _render_many(options: Namespace) -> dict[str, Any]:
    views = _views(_mesh_with(1e9, options.data), options, options.backend)
    count = 10 if options.quick else 10000
    seconds = common.timed(lambda: views(_draws(views, count)), options.device)[1]
    return {
        "back end": options.backend,
        "faces": len(views.faces),
        "views": count,
        "seconds": round(seconds),
    }


def memory(options: Namespace) -> Rows:
    """Many views of the largest mesh in one call, in a process of their own."""
    for backend in _backends(options.device)[:2]:
        row, gigabytes = common.with_peak_memory(
            _render_many, Namespace(**vars(options), backend=backend)
        )
        yield row | {"peak process memory": f"{gigabytes:.2f} GB"}


if __name__ == "__main__":
    common.run_parts(__doc__, "rendering", [speed, agreement, gradients, recovery, memory])
