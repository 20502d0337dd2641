"""``manitorch pose``."""

import itertools
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.cli.errors import BadFiles
from manitorch.cli.estimators import EstimatorSource
from manitorch.cli.formats import Row
from manitorch.cli.intrinsics import warn_if_off_centre
from manitorch.cli.marks import Mark, read_mask
from manitorch.cli.outputs import MirroredFolder, Report, require_safe_output, warn, writing
from manitorch.cli.patterns import to_planes
from manitorch.cli.sources import all_files, is_mesh
from manitorch.cli.targets import Target, targets_from_bop, targets_from_flags
from manitorch.core.progress import progress_bar
from manitorch.io import bop
from manitorch.io.decode import decode
from manitorch.objects.poses import Poses
from manitorch.plot.objects import render_poses
from manitorch.pose_estimator import PoseEstimator

_ROTATION_COLUMNS = tuple(f"r{row}{column}" for row in "123" for column in "123")
_POSE_COLUMNS = ("class", "score", "tx", "ty", "tz", *_ROTATION_COLUMNS)
# Without any of these, and without photographs, --save is all that there is to do.
_ESTIMATION_FLAGS = (
    "intrinsics",
    "masks",
    "boxes",
    "labels",
    "split",
    "draw",
    "format",
    "output",
    "bop_results",
)


class _Estimate(NamedTuple):
    """The poses in one photograph."""

    target: Target
    marks: list[Mark]  # those of the target's that are not empty, one for each pose
    poses: Poses
    seconds: float


def pose(options: Namespace) -> None:
    """Estimate the rotation and translation of 3-D objects in photographs, from their meshes."""
    meshes, photographs, data_set = _split_sources(options)
    _check_flags(options, photographs, data_set)
    source = EstimatorSource(meshes, options)
    bad_files = BadFiles()
    targets: list[Target] = []
    other_files: list[Path] = []
    if data_set:
        targets, other_files = targets_from_bop(data_set, source.class_names, options)
    elif photographs:
        paths = all_files(photographs, bad_files)
        targets, other_files = targets_from_flags(paths, source.class_names, options)
    paths = [target.path for target in targets]
    inputs = source.files + other_files
    _check_outputs(options, inputs + paths)
    report = Report(options.output, options.format, inputs + paths)
    drawings = options.draw and MirroredFolder("--draw", options.draw, paths, inputs)

    estimator = source.build().to(options.device)
    if options.save:
        estimator.save(options.save)
    estimates = []
    for image, estimate in _estimate_all(estimator, targets, bad_files):
        estimates.append(estimate)
        if drawings:
            drawing = render_poses(estimator, image, estimate.target.intrinsics, estimate.poses)
            with writing(drawings.output_path(estimate.target.path, None, ".png")) as temporary:
                drawing.save(temporary, compress_level=1)
    if estimates:
        _write_results(estimates, estimator.class_names, report, options)
        _warn_of_skipped(estimates)
    bad_files.raise_errors()


def _split_sources(options: Namespace) -> tuple[list[Path], list[Path], Path | None]:
    """The estimator's sources, and either the photographs or a BOP folder."""
    first, *others = (path.expanduser() for path in (options.meshes, *(options.photographs or ())))
    meshes = [first, *filter(is_mesh, others)]
    photographs = [path for path in others if not is_mesh(path)]
    data_set = next(filter(bop.is_data_set, photographs or [first]), None)
    if data_set and len(photographs) > 1:
        options.usage_error(f"{data_set} is a BOP folder; give no other photographs beside it")
    only_saves = options.save and not photographs and not _given(options, _ESTIMATION_FLAGS)
    if only_saves:
        return meshes, [], None
    return meshes, [] if data_set else photographs, data_set


def _given(options: Namespace, names: tuple[str, ...]) -> str:
    """Those of these flags that are on the command line."""
    given = (name for name in names if getattr(options, name) is not None)
    return ", ".join("--" + name.replace("_", "-") for name in given)


def _check_flags(options: Namespace, photographs: list[Path], data_set: Path | None) -> None:
    if data_set:
        if flags := _given(options, ("intrinsics", "labels")):
            options.usage_error(f"a BOP folder has its own cameras and classes; leave out {flags}")
        if options.boxes or len(options.masks or ()) > 1:
            options.usage_error("with a BOP folder, --masks takes one name and --boxes no value")
    elif not photographs:
        if not options.save or _given(options, _ESTIMATION_FLAGS):
            options.usage_error("the following arguments are required: photographs")
    elif flags := _given(options, ("split", "bop_results")):
        options.usage_error(f"the photographs are not a BOP folder; leave out {flags}")
    elif options.intrinsics is None:
        options.usage_error("the following arguments are required: --intrinsics")
    elif not _given(options, ("masks", "boxes")):
        options.usage_error("one of the arguments --masks --boxes is required")


def _check_outputs(options: Namespace, inputs: list[Path]) -> None:
    flags = {
        "--output": options.output,
        "--save": options.save and options.save.expanduser(),
        "--bop-results": options.bop_results,
    }
    outputs = {flag: path for flag, path in flags.items() if path}
    for flag, path in outputs.items():
        require_safe_output(path, inputs, flag)
    for first, second in itertools.combinations(outputs, 2):
        if outputs[first].resolve() == outputs[second].resolve():
            raise ValueError(f"{first} and {second} are both {outputs[first]}; choose another name")


def _estimate_all(
    estimator: PoseEstimator, targets: list[Target], bad_files: BadFiles
) -> Iterator[tuple[Tensor, _Estimate]]:
    """Each photograph that can be read, with its poses."""
    with progress_bar("estimating poses", len(targets)) as bar:
        for target in targets:
            with bad_files.guard(target.path):
                (decoded,) = decode(target.path, "first")
                image = to_planes(decoded, target.path, color=True)
                yield image, _estimate(estimator, image, target)
            bar.update()


def _estimate(estimator: PoseEstimator, image: Tensor, target: Target) -> _Estimate:
    height, width = image.shape[1:]
    if target.bop_ids is None:  # some BOP data sets are cropped off centre
        warn_if_off_centre(target.intrinsics, width, height)
    marks = [mark for mark in target.marks if mark.box]
    regions: dict[str, Any] = {"boxes": [mark.box for mark in marks]}
    if not marks:
        masks = [
            (mark, read_mask(mark.mask, target.path, (height, width)))
            for mark in target.marks
            if mark.mask
        ]
        marks = [mark for mark, mask in masks if mask.any()]
        visible = [mask for _, mask in masks if mask.any()]
        regions = {"masks": torch.stack(visible) if visible else []}
    labels = [mark.label for mark in marks if mark.label is not None] or None
    start = time.perf_counter()
    try:
        poses = estimator.estimate(image, target.intrinsics, labels=labels, **regions)
    except (ImportError, OSError) as error:
        # The segmenter would be missing for every photograph. A group passes the file's guard.
        raise ExceptionGroup("no segmenter", [error]) from error
    poses.score.cpu()  # waits for the device, so that the time is whole
    return _Estimate(target, marks, poses, time.perf_counter() - start)


def _write_results(
    estimates: list[_Estimate], names: tuple[str, ...], report: Report, options: Namespace
) -> None:
    columns = ["file", *(["mask"] if options.boxes is None else []), *_POSE_COLUMNS]
    report.write(columns, [row for estimate in estimates for row in _rows(estimate, names)])
    if options.bop_results:
        results = (result for estimate in estimates for result in _bop_results(estimate))
        with writing(options.bop_results) as path:
            path.write_text(bop.format_results(results), "utf-8")


def _rows(estimate: _Estimate, names: tuple[str, ...]) -> Iterator[Row]:
    poses = estimate.poses
    numbers = torch.cat([poses.score[:, None], poses.translation, poses.rotation.flatten(1)], dim=1)
    rows = zip(estimate.marks, poses.label.tolist(), numbers.tolist(), strict=True)
    for mark, label, values in rows:
        source: Row = {"file": str(estimate.target.path)}
        if mark.mask:
            source["mask"] = mark.mask.name
        yield source | dict(zip(_POSE_COLUMNS, (names[label], *values), strict=True))


def _bop_results(estimate: _Estimate) -> Iterator[bop.Result]:
    target, marks, poses, seconds = estimate
    for row, mark in enumerate(marks):
        object_id = bop.object_id(str(mark.label))
        assert target.bop_ids is not None
        assert object_id is not None
        rotation, translation = poses.rotation[row], poses.translation[row]
        score = float(poses.score[row])
        yield bop.Result(*target.bop_ids, object_id, score, rotation, translation, seconds)


def _warn_of_skipped(estimates: list[_Estimate]) -> None:
    if unmarked := [estimate.target.path for estimate in estimates if not estimate.target.marks]:
        warn(
            f"{len(unmarked)} of {len(estimates)} photographs, such as {unmarked[0]}, "
            "have no mask or box"
        )
    hidden = [
        mark.mask or f"one in {estimate.target.path}"
        for estimate in estimates
        for mark in estimate.target.marks
        if mark not in estimate.marks
    ]
    if hidden:
        warn(f"skipping {len(hidden)} objects whose mask or box is empty, such as {hidden[0]}")
