"""The protocols of ``docs/data.md``. A repetition's number seeds its split and representatives."""

import copy
import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

import manitorch as mt

SIZE = (50, 50)
_DIGIT_ZOOM, _DIGIT_MARGIN = 3, 4  # 8 pixels become 24, on a canvas of 32


@dataclass(frozen=True)
class Split:
    """The manifolds of one repetition, with its training and test signals."""

    manifolds: dict[str, mt.Manifold]
    train: Tensor
    train_labels: Tensor
    test: Tensor
    test_labels: Tensor

    def of_class(self, label: int) -> tuple[mt.Manifold, Tensor, Tensor]:
        """One class's manifold, training signals and test signals."""
        manifold = list(self.manifolds.values())[label]
        return (
            manifold,
            self.train[self.train_labels == label],
            self.test[self.test_labels == label],
        )

    def with_few(self, count: int) -> "Split":
        """The same, with only the first ``count`` training signals of each class."""
        classes = range(len(self.manifolds))
        kept = torch.cat([(self.train_labels == label).nonzero()[:count, 0] for label in classes])
        return replace(self, train=self.train[kept], train_labels=self.train_labels[kept])


def load(
    protocol: str, data: Path, repetition: int, device: torch.device, quick: bool = False
) -> Split:
    """One repetition of a protocol. A ``quick`` one keeps every tenth signal."""
    thin = 10 if quick else 1
    generator = torch.Generator().manual_seed(repetition)
    classes = {
        "screws": _screws,
        "rice": _rice,
        "psb": _psb,
        "psb-unseen": _psb_unseen,
        "digits": functools.partial(_digits, math.pi / 4),
        "digits-any-angle": functools.partial(_digits, math.pi),
    }[protocol](data, generator, thin)
    manifolds = {name: manifold.to(device) for name, (manifold, _, _) in classes.items()}
    fields = []
    for part in (1, 2):
        signals = [members[part] for members in classes.values()]
        labels = torch.cat([torch.full((len(own),), label) for label, own in enumerate(signals)])
        fields += [torch.cat(signals).to(device), labels.to(device)]
    return Split(manifolds, *fields)


Classes = dict[str, tuple[mt.Manifold, Tensor, Tensor]]


@functools.cache
def screw_photographs(data: Path) -> Tensor:
    """All the good screws, bright on a zero background."""
    return mt.load_images(data / "mvtec_screw" / "good", SIZE, background="light", threshold=0.12)


def screw_manifold(pattern: Tensor) -> mt.PatternManifold:
    """Any angle, and shifts within 6 pixels."""
    return mt.PatternManifold(pattern, shift_x=(-6, 6), shift_y=(-6, 6), center="mass")


def mesh_files(data: Path) -> dict[str, list[Path]]:
    """The psb8 meshes by class."""
    folders = sorted(folder for folder in (data / "psb8").iterdir() if folder.is_dir())
    return {folder.name: sorted(folder.glob("*.off")) for folder in folders}


def _screws(data: Path, generator: torch.Generator, thin: int) -> Classes:
    images = screw_photographs(data)
    images = images[torch.randperm(len(images), generator=generator)]
    return {"screw": (screw_manifold(images[0]), images[:150:thin], images[150:250:thin])}


@functools.cache
def _rice_photographs(data: Path) -> mt.ImageClasses:
    return mt.load_image_classes(data / "rice", SIZE)


def _rice(data: Path, generator: torch.Generator, thin: int) -> Classes:
    photographs, classes = _rice_photographs(data), {}
    for label, name in enumerate(photographs.class_names):
        images = photographs.images[photographs.labels == label]
        images = images[torch.randperm(len(images), generator=generator)]
        manifold = mt.PatternManifold(images[0], shift_x=(-4, 4), shift_y=(-4, 4), center="mass")
        classes[name] = (manifold, images[:300:thin], images[300:500:thin])
    return classes


@functools.cache
def _object(path: Path) -> mt.ObjectManifold:
    return mt.ObjectManifold(path, SIZE, align="pca")


def _views(paths: list[Path], count: int, generator: torch.Generator) -> Tensor:
    sources = torch.randint(len(paths), (count,), generator=generator)
    views = torch.empty(count, *SIZE)
    for source in sources.unique().tolist():
        manifold, own = _object(paths[source]), sources == source
        views[own] = manifold(manifold.domain.sample(int(own.sum()), generator))
    return views


def _psb(data: Path, generator: torch.Generator, thin: int) -> Classes:
    classes, count = {}, 500 // thin
    for name, paths in mesh_files(data).items():
        representative = paths[int(torch.randint(len(paths), (), generator=generator))]
        views = _views(paths, 2 * count, generator)
        classes[name] = (copy.deepcopy(_object(representative)), views[:count], views[count:])
    return classes


def _psb_unseen(data: Path, generator: torch.Generator, thin: int) -> Classes:
    classes = {}
    for name, paths in mesh_files(data).items():
        paths = [paths[i] for i in torch.randperm(len(paths), generator=generator)]
        seen, unseen = paths[len(paths) // 3 :], paths[: len(paths) // 3]
        train, test = (_views(own, 500 // thin, generator) for own in (seen, unseen))
        classes[name] = (copy.deepcopy(_object(seen[0])), train, test)
    return classes


def _digits(max_angle: float, _: Path, generator: torch.Generator, thin: int) -> Classes:
    """SciPy enlarges and rotates them, so that they owe nothing to our own warps."""
    from scipy import ndimage
    from sklearn.datasets import load_digits

    def rotated(image: Tensor, share: float) -> Tensor:
        degrees = math.degrees(max_angle) * (2 * share - 1)
        return torch.from_numpy(ndimage.rotate(image, degrees, reshape=False)).clamp_min(0)

    digits, classes = load_digits(), {}
    large = ndimage.zoom(
        digits.images, (1, _DIGIT_ZOOM, _DIGIT_ZOOM), order=1, grid_mode=True, mode="grid-constant"
    )
    upright = torch.nn.functional.pad(torch.from_numpy(large).float(), (_DIGIT_MARGIN,) * 4)
    ranges = {"angle": (-max_angle, max_angle), "shift_x": (-3, 3), "shift_y": (-3, 3)}
    for digit in range(10):
        own = upright[digits.target == digit]
        own = own[torch.randperm(len(own), generator=generator)]
        shares = torch.rand(len(own), generator=generator).tolist()
        images = torch.stack(list(map(rotated, own, shares)))
        manifold = mt.PatternManifold(own[0], **ranges, center="mass")
        classes[str(digit)] = (manifold, images[:100:thin], images[100::thin])
    return classes
