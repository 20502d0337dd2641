"""Reading the files for ``match``, prepared as the bank's training files were."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.cli.errors import BadFiles
from manitorch.cli.outputs import warn
from manitorch.cli.sources import is_mesh
from manitorch.io.background import has_nonzero_background
from manitorch.io.decode import count_frames
from manitorch.io.images import prepare_images
from manitorch.io.preprocessing import Preprocessing
from manitorch.manifolds.base import model_of
from manitorch.manifolds.object import VIEW_OPTIONS, ObjectManifold

_BATCH_SIZE = 4096  # bounds the memory for a large folder


class Query(NamedTuple):
    """A signal, its file and frame, and the file's height and width.

    It is ``inverted`` if its object is darker than the background and the bank's objects were
    lighter, or the other way round.
    """

    signal: Tensor
    path: Path
    frame: int
    size: tuple[int, int]
    inverted: bool = False


def query_batches(
    bank: Bank, paths: list[Path], options: Namespace, bad_files: BadFiles
) -> Iterator[list[Query]]:
    """The images or meshes that can be read, in batches of bounded size."""
    shape = bank.manifolds[0].signal_shape
    if len(shape) < 2 or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(f"the bank holds signals of shape {shape}, not images; match in Python")
    if is_mesh(paths[0]):
        queries = _render_meshes(bank, paths, bad_files)
    else:
        queries = _read_images(bank, paths, options, bad_files)
    while batch := list(itertools.islice(queries, _BATCH_SIZE)):
        yield batch


def _read_images(
    bank: Bank, paths: list[Path], options: Namespace, bad_files: BadFiles
) -> Iterator[Query]:
    shape = bank.manifolds[0].signal_shape
    saved = bank.metadata.get("preparation", {})
    background = options.background or saved.get("background", "dark")
    threshold = (saved.get("threshold") or None) if options.threshold is None else options.threshold
    polarity = saved.get("foreground") if background == "auto" else None
    size = (shape[-2], shape[-1])
    channels = shape[0] if len(shape) == 3 else 1
    preprocessing = Preprocessing(size, channels == 3, background, threshold, polarity)
    # Edges ignore the background, and a flag or the bank's preparation may have settled it.
    compares_edges = model_of(bank.manifolds[0]).metric.compares_edges
    checks_background = not (options.background or saved or compares_edges)
    count = 0
    for path in paths:
        with bad_files.guard(path):
            count += count_frames(path, options.frames)
    images = prepare_images(paths, preprocessing, options.frames, count, bad_files.guard)
    for index, image in enumerate(images):
        signal = torch.from_numpy(image.planes).expand(channels, *size)
        if index == 0 and checks_background and has_nonzero_background(signal):
            remedy = "try --background auto or --background light"
            warn(f"{image.path} has a nonzero background; {remedy}")
        inverted = polarity not in (None, image.polarity) and bool(image.planes.any())
        yield Query(signal.reshape(shape), image.path, image.frame, image.size, inverted)


def _render_meshes(bank: Bank, paths: list[Path], bad_files: BadFiles) -> Iterator[Query]:
    """Each mesh at zero angles, with the bank's alignment, camera and use of colour."""
    objects = [manifold for manifold in bank.manifolds if isinstance(manifold, ObjectManifold)]
    if not objects:
        raise ValueError(f"{paths[0]} is a mesh, but the bank was not fitted to meshes")
    size = (objects[0].signal_shape[-2], objects[0].signal_shape[-1])
    view_options = {name: getattr(objects[0], name) for name in VIEW_OPTIONS}
    for path in paths:
        with bad_files.guard(path):
            views = ObjectManifold(path, size, **view_options, color=objects[0].color)
            yield Query(views.render(torch.zeros_like(views.domain.low[None]))[0], path, 0, size)
