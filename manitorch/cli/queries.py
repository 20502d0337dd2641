"""The files that ``match`` is given, read as the bank's own were."""

import itertools
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.cli.outputs import warn
from manitorch.cli.sources import is_mesh
from manitorch.io.background import has_nonzero_background
from manitorch.io.images import list_images, prepare_images
from manitorch.io.preparation import Preparation
from manitorch.manifolds.object import VIEW_OPTIONS, ObjectManifold

_AT_ONCE = 4096  # memory then does not grow with the folder


class Query(NamedTuple):
    """A signal, its file and frame, and its height and width there.

    It is ``inverted`` if its object is darker than the ground and the bank's were lighter, or
    the other way round.
    """

    signal: Tensor
    path: Path
    frame: int
    size: tuple[int, int]
    inverted: bool = False


def query_batches(bank: Bank, paths: list[Path], options: Namespace) -> Iterator[list[Query]]:
    """The images or meshes, some thousands at a time."""
    shape = bank.manifolds[0].signal_shape
    if len(shape) < 2 or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(f"the bank holds signals of shape {shape}, not images; match in Python")
    queries = (_views if is_mesh(paths[0]) else _images)(bank, paths, options)
    while batch := list(itertools.islice(queries, _AT_ONCE)):
        yield batch


def _images(bank: Bank, paths: list[Path], options: Namespace) -> Iterator[Query]:
    shape, saved = bank.manifolds[0].signal_shape, bank.metadata.get("preparation", {})
    background = options.background or saved.get("background", "dark")
    threshold = (saved.get("threshold") or None) if options.threshold is None else options.threshold
    side = saved.get("foreground") if background == "auto" else None
    size, frames = (shape[-2], shape[-1]), options.frames
    preparation = Preparation(size, shape[:-2] == (3,), background, threshold, side)
    count = len(list_images(paths, frames=frames))
    for place, image in enumerate(prepare_images(paths, preparation, frames, count)):
        signal = torch.from_numpy(image.planes).expand(shape[-3] if shape[:-2] else 1, *size)
        if not (place or options.background or saved) and has_nonzero_background(signal):
            remedy = "try --background auto or --background light"
            warn(f"{image.path} has a ground that is not zero; {remedy}")
        inverted = side not in (None, image.polarity) and bool(image.planes.any())
        yield Query(signal.reshape(shape), image.path, image.frame, image.size, inverted)


def _views(bank: Bank, paths: list[Path], _: Namespace) -> Iterator[Query]:
    """Each mesh at zero angles, aligned and seen as the bank's own are."""
    like = next((m for m in bank.manifolds if isinstance(m, ObjectManifold)), None)
    if like is None:
        raise ValueError(f"{paths[0]} is a mesh, but the bank was not fitted to meshes")
    size = (like.signal_shape[0], like.signal_shape[1])
    for path in paths:
        views = ObjectManifold(path, size, **{name: getattr(like, name) for name in VIEW_OPTIONS})
        yield Query(views.render(torch.zeros_like(views.domain.low[None]))[0], path, 0, size)
