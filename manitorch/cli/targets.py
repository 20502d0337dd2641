"""What ``manitorch pose`` is asked about: photographs, each with its camera and its objects."""

from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from manitorch.cli.intrinsics import camera_matrix, read_intrinsics
from manitorch.cli.marks import Mark, masks_by_name, read_boxes
from manitorch.cli.outputs import warn
from manitorch.io import bop
from manitorch.io.files import existing_path, image_files


class Target(NamedTuple):
    """A photograph, and the objects whose poses are sought in it."""

    path: Path
    intrinsics: Tensor
    marks: list[Mark]
    bop_ids: tuple[int, int] | None = None  # of the scene and the image


def targets_from_flags(
    paths: list[Path], class_names: Sequence[str], options: Namespace
) -> tuple[list[Target], list[Path]]:
    """The photographs with what the flags say of them, and the files that the flags name."""
    intrinsics, camera_files = _intrinsics(options)
    marks, mark_files = _masks(paths, options) if options.masks else _boxes(paths, options)
    targets = [
        Target(path, intrinsics, _labelled(marks.get(path, []), options.labels, class_names, path))
        for path in paths
    ]
    return targets, camera_files + mark_files


def targets_from_bop(
    folder: Path, class_names: Sequence[str], options: Namespace
) -> tuple[list[Target], list[Path]]:
    """The photographs of a BOP folder, and its masks and annotation files."""
    with_boxes = options.boxes is not None
    masks = str(options.masks[0]) if options.masks else bop.VISIBLE_MASKS
    photographs = bop.read_photographs(folder, options.split or "test", masks)
    instances = [instance for photograph in photographs for instance in photograph.instances]
    names = {bop.object_id(name): name for name in class_names}
    sought = {instance.object_id for instance in instances}
    if not sought & names.keys():
        raise ValueError(
            f"none of the classes {list(class_names)} is among the objects {sorted(sought)} of "
            f"{folder}; a class must be named by its id, as 5 or obj_000005"
        )
    if unknown := sought - names.keys():
        warn(f"skipping the objects {sorted(unknown)} of {folder}, for which there is no mesh")
    if with_boxes and not any(instance.box for instance in instances):
        raise ValueError(f"{folder} has no boxes, which are the bbox_visib of scene_gt_info.json")
    if not with_boxes and not any(instance.mask.parent.is_dir() for instance in instances):
        raise ValueError(
            f"{instances[0].mask.parent} does not exist; name another folder of the scene with "
            "--masks, or use --boxes"
        )

    def mark(instance: bop.Instance) -> Mark:
        label = names[instance.object_id]
        if not with_boxes:
            return Mark(mask=instance.mask, label=label)
        left, top, right, bottom = instance.box or (0, 0, 0, 0)
        # The estimator refuses a box one pixel wide, so that counts as hidden too.
        return Mark(box=instance.box if min(right - left, bottom - top) > 1 else None, label=label)

    targets = []
    for photograph in photographs:
        if marks := [mark(each) for each in photograph.instances if each.object_id in names]:
            ids = (photograph.scene_id, photograph.image_id)
            targets.append(Target(photograph.path, photograph.intrinsics, marks, ids))
    annotations = [*folder.glob("*.json"), *folder.glob("*/*/*.json")]
    return targets, annotations + [instance.mask for instance in instances]


def _intrinsics(options: Namespace) -> tuple[Tensor, list[Path]]:
    if len(options.intrinsics) == 1:
        path = existing_path(options.intrinsics[0])
        return read_intrinsics(path), [path]
    try:
        return camera_matrix([float(word) for word in options.intrinsics]), []
    except ValueError as error:
        return options.usage_error(f"--intrinsics takes FX FY CX CY, or one file: {error}")


def _masks(paths: list[Path], options: Namespace) -> tuple[dict[Path, list[Mark]], list[Path]]:
    masks = image_files(options.masks)
    if shared := {mask.resolve() for mask in masks} & {path.resolve() for path in paths}:
        raise ValueError(f"{min(shared)} is both a photograph and a mask; keep them apart")
    if len(paths) == 1 and not any(source.expanduser().is_dir() for source in options.masks):
        return {paths[0]: [Mark(mask=mask) for mask in masks]}, masks
    return masks_by_name(masks, paths), masks


def _boxes(paths: list[Path], options: Namespace) -> tuple[dict[Path, list[Mark]], list[Path]]:
    words = options.boxes
    if len(words) == 1:
        path = existing_path(words[0])
        return read_boxes(path, paths), [path]
    usage = "--boxes takes LEFT TOP RIGHT BOTTOM for each object, or one file"
    if not words or len(words) % 4:
        options.usage_error(f"{usage}: got {len(words)} values")
    try:
        boxes = [tuple(map(float, words[start : start + 4])) for start in range(0, len(words), 4)]
    except ValueError as error:
        options.usage_error(f"{usage}: {error}")
    return {path: [Mark(box=box) for box in boxes] for path in paths}, []


def _labelled(
    marks: list[Mark], labels: list[str] | None, class_names: Sequence[str], path: Path
) -> list[Mark]:
    """The marks with the classes of ``--labels``, which replace those of a file of boxes."""
    if labels and marks:
        if len(labels) not in (1, len(marks)):
            raise ValueError(
                f"there are {len(labels)} --labels for the {len(marks)} objects of {path}; "
                "give one for each, or one for all"
            )
        pairs = zip(marks, labels * len(marks) if len(labels) == 1 else labels, strict=True)
        marks = [mark._replace(label=label) for mark, label in pairs]
    given = [mark.label for mark in marks if mark.label is not None]
    if unknown := [label for label in given if label not in class_names]:
        raise ValueError(f"{unknown[0]!r} is not one of the classes {list(class_names)}")
    if 0 < len(given) < len(marks):
        raise ValueError(f"only some boxes of {path} have a class; give one to all, or to none")
    return marks
