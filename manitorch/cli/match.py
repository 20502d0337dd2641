"""``manitorch match``."""

import warnings
from argparse import Namespace
from pathlib import Path

import torch
from torch import Tensor

from manitorch.bank import Bank
from manitorch.cli.formats import FORMATS, Row, formatted
from manitorch.cli.info import parameter_columns
from manitorch.cli.sources import files_by_class, is_mesh, require_safe_output
from manitorch.io.images import has_light_ground, load_images
from manitorch.manifolds.object import VIEW_OPTIONS, ObjectManifold

_FILES_AT_ONCE = 4096  # memory then does not grow with the folder


def match(options: Namespace) -> None:
    """Give the class, pose and distance of each image."""
    bank = Bank.load(options.bank, device=options.device)
    paths = [path for files in files_by_class(options.sources).values() for path in files]
    kind = options.format or "table"
    if options.output:
        require_safe_output(options.output, [options.bank, *paths])
        suffix = options.output.suffix.lower()[1:]
        kind = options.format or (suffix if suffix in FORMATS else "table")
    parts = range(0, len(paths), _FILES_AT_ONCE)
    batches = (_signals(bank, paths[at : at + _FILES_AT_ONCE], options) for at in parts)
    found = bank.match(batches, options.refine)
    columns = [parameter_columns(manifold) for manifold in bank.manifolds]
    blank: Row = {name: None for own in columns for name in own}
    rows: list[Row] = []
    fields = (found.label, found.index, found.distance, found.params)
    for path, label, index, distance, params in zip(
        paths, *(f.tolist() for f in fields), strict=True
    ):
        pose = {
            name: v * unit for (name, unit), v in zip(columns[label].items(), params, strict=False)
        }
        head: Row = {"file": str(path), "class": bank.class_names[label], "template": index}
        rows.append({**head, "distance": distance, **blank, **pose})
    text = formatted(rows, kind)
    if options.output:
        # Spreadsheets read a CSV file as UTF-8 only after a byte-order mark.
        encoding = "utf-8-sig" if kind == "csv" else "utf-8"
        options.output.write_bytes(text.encode(encoding, "backslashreplace"))
    else:
        print(text, end="")


def _signals(bank: Bank, paths: list[Path], options: Namespace) -> Tensor:
    shape, saved = bank.manifolds[0].signal_shape, bank.metadata.get("preparation", {})
    if len(shape) < 2 or shape[:-2] not in ((), (1,), (3,)):
        raise ValueError(f"the bank holds signals of shape {shape}, not images; match in Python")
    size = (shape[-2], shape[-1])
    if is_mesh(paths[0]):
        return _views(bank, paths, size)
    background = options.background or saved.get("background", "dark")
    threshold = saved.get("threshold", 0) if options.threshold is None else options.threshold
    images = load_images(
        paths, size, color=shape[:-2] == (3,), background=background, threshold=threshold
    )
    if not (options.background or saved) and has_light_ground(images[0]):
        warnings.warn(f"{paths[0]} has a light ground; try --background light", stacklevel=1)
    return images.reshape(len(paths), *shape)


def _views(bank: Bank, paths: list[Path], size: tuple[int, int]) -> Tensor:
    """Each mesh at zero angles, aligned and seen as the bank's own are."""
    like = next((m for m in bank.manifolds if isinstance(m, ObjectManifold)), None)
    if like is None:
        raise ValueError(f"{paths[0]} is a mesh, but the bank was not fitted to meshes")
    options = {name: getattr(like, name) for name in VIEW_OPTIONS}
    objects = (ObjectManifold(path, size, **options) for path in paths)
    return torch.cat([one.render(torch.zeros_like(one.domain.low[None])) for one in objects])
