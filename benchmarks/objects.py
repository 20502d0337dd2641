"""Poses of 3-D objects: in real photographs, and in clean views that another renderer drew."""

import argparse
import collections
import contextlib
import functools
import itertools
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import trimesh
from scipy.spatial import ConvexHull, distance
from scipy.spatial.transform import Rotation

import manitorch as mt
from benchmarks import common, lmo, ray_tracing
from manitorch.io import bop
from manitorch.objects import candidates, descriptors, refinement, search

Row = dict[str, Any]
Patch = tuple[Any, str, Any]

_QUICK_SIZE = 256
_CAD_CLASSES = ("airplane", "animal", "car", "human", "ship", "tank")  # the others are symmetric
_CLEAN_INTRINSICS = np.array([[600.0, 0, 300], [0, 680, 250], [0, 0, 1]])


class Variant(NamedTuple):
    """An estimator, and the internal constants that are changed to leave a part of it out."""

    size: int | None = None
    is_upright: bool = False
    has_colors: bool = True
    has_labels: bool = True
    template_patches: tuple[Patch, ...] = ()
    search_patches: tuple[Patch, ...] = ()


def _at_most(count: int) -> Patch:
    stages = [
        stage._replace(candidates=min(stage.candidates, count)) for stage in search.ESTIMATION
    ]
    return search, "ESTIMATION", tuple(stages)


_NO_REFINEMENT = (
    (search, "ESTIMATION", (search.Stage(1, 0.0, 32, 0, iterations=0),)),
    (search, "_POLISHING_ITERATIONS", 0),
)
_NO_DETAIL = (
    refinement,
    "SETTINGS",
    refinement.SETTINGS._replace(detail_weight=0.0, color_weight=0.0),
)
_NO_INNER_FEATURES = ((descriptors, "_EDGE_GAIN", 0.0), (descriptors, "_DETAIL_GAIN", 0.0))
_ONE_FRAMING = (descriptors, "_RINGS", ((0.0, 1.0, 1),))
_AS_MANY_CANDIDATES = (candidates, "_NEAREST", 512)
_DEFAULT, _UPRIGHT = "default", "upright prior, 1,024 placed views"
VARIANTS = {
    _DEFAULT: Variant(),
    "meshes without their colours": Variant(has_colors=False),
    "templates of the silhouette alone": Variant(template_patches=_NO_INNER_FEATURES),
    "refinement by the silhouette alone": Variant(search_patches=(_NO_DETAIL,)),
    "one framing": Variant(template_patches=(_ONE_FRAMING,), search_patches=(_AS_MANY_CANDIDATES,)),
    "12 candidates": Variant(search_patches=(_at_most(12),)),
    "1 candidate": Variant(search_patches=(_at_most(1),)),
    "1 candidate, not refined": Variant(search_patches=_NO_REFINEMENT),
    "lattice of 512 views": Variant(size=512),
    "lattice of 2,048 views": Variant(size=2048),
    "upright prior, 512 placed views": Variant(size=512, is_upright=True),
    _UPRIGHT: Variant(is_upright=True),
}


@contextlib.contextmanager
def _patched(patches: tuple[Patch, ...]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for patch in patches:
            stack.enter_context(mock.patch.object(*patch))
        yield


@functools.cache
def _estimator(
    folder: Path, device: torch.device, quick: bool, variant: Variant
) -> tuple[mt.PoseEstimator, float]:
    """An estimator of all the objects, and the seconds that each mesh took."""
    meshes: dict[int, Any] = bop.model_files(folder)
    if not variant.has_colors:
        meshes = {name: tuple(mt.load_mesh(path)) for name, path in meshes.items()}
    options = {"size": _QUICK_SIZE if quick else variant.size}
    options["poses"] = lmo.upright_rotations() if variant.is_upright else None
    estimator, seconds = common.timed(lambda: mt.PoseEstimator(meshes, **options), device)
    return estimator.to(device), seconds / len(meshes)


def _photographs(options: argparse.Namespace) -> list[bop.Photograph]:
    return lmo.photographs(options.data / "lmo")[: 2 if options.quick else None]


def _pose(poses: mt.Poses, row: int) -> lmo.Pose:
    return poses.rotation[row].cpu().numpy(), poses.translation[row].cpu().numpy()


def _target(position: int, instance: bop.Instance, recall: float) -> Row:
    return {"is_tuning": position % 2 == 0, "visible": instance.visible_fraction, "recall": recall}


def _run(options: argparse.Namespace, variant: Variant) -> Row:
    folder, device = options.data / "lmo", options.device
    models, targets, seconds = lmo.models(folder), [], 0.0
    with _patched(variant.template_patches + variant.search_patches):
        built_from = variant._replace(has_labels=True, search_patches=())
        estimator, preparing = _estimator(folder, device, options.quick, built_from)
        for position, photograph in enumerate(_photographs(options)):
            image, masks = lmo.pixels(photograph)
            names = [str(instance.object_id) for instance in photograph.instances]
            marks = {"masks": masks, "labels": names if variant.has_labels else None}
            work = functools.partial(estimator.estimate, image, photograph.intrinsics, **marks)
            if not position:
                work()  # loads the kernels
            poses, elapsed = common.timed(work, device)
            seconds += elapsed
            for row, instance in enumerate(photograph.instances):
                is_named = estimator.class_names[poses.label[row]] == names[row]
                model, camera = models[instance.object_id], photograph.intrinsics.numpy()
                recall = is_named * model.recall(_pose(poses, row), lmo.truth(instance), camera)
                found = {"is_named": is_named, "score": float(poses.score[row])}
                targets.append(_target(position, instance, recall) | found)
    return {"targets": targets, "seconds": seconds / len(targets), "preparing": preparing}


def _result(options: argparse.Namespace, name: str, variant: Variant) -> Row:
    return common.resumed(options, f"objects {name}", lambda: _run(options, variant))


def _percent(values: list[float]) -> str:
    return f"{100 * np.mean(values):.1f}" if values else "-"


def _recalls(targets: list[Row]) -> Row:
    groups = {
        "all": targets,
        "tuning half": [one for one in targets if one["is_tuning"]],
        "other half": [one for one in targets if not one["is_tuning"]],
        "under 50% visible": [one for one in targets if one["visible"] < 0.5],
        "over 80% visible": [one for one in targets if one["visible"] > 0.8],
    }
    return {name: _percent([one["recall"] for one in group]) for name, group in groups.items()}


def recall(options: argparse.Namespace) -> Iterator[Row]:
    """Recall on lmo, in %"""
    unlabelled = {"without labels": Variant(has_labels=False)}
    for name, variant in (
        {name: VARIANTS[name] for name in (_DEFAULT, _UPRIGHT)} | unlabelled
    ).items():
        result = _result(options, name, variant)
        named = [one["is_named"] for one in result["targets"] if one["visible"] >= 0.5]
        yield (
            {"method": name}
            | _recalls(result["targets"])
            | {
                "named, of those half visible": "-" if variant.has_labels else _percent(named),
                "s an object": f"{result['seconds']:.3f}",
                "s to prepare a mesh": f"{result['preparing']:.1f}",
            }
        )
    models, published = lmo.models(options.data / "lmo"), lmo.published_poses(options.data / "lmo")
    targets = []
    for position, photograph in enumerate(_photographs(options)):
        for instance in photograph.instances:
            pose = published.get((photograph.image_id, instance.object_id))
            errors = (pose, lmo.truth(instance), photograph.intrinsics.numpy())
            value = 0.0 if pose is None else models[instance.object_id].recall(*errors)
            targets.append(_target(position, instance, value))
    untimed = ("named, of those half visible", "s an object", "s to prepare a mesh")
    yield {"method": "keypoint network"} | _recalls(targets) | dict.fromkeys(untimed, "-")


def parts(options: argparse.Namespace) -> Iterator[Row]:
    """What each part earns: recall on lmo, in %"""
    for name, variant in VARIANTS.items():
        if not options.quick or name in (_DEFAULT, "12 candidates", "1 candidate, not refined"):
            result = _result(options, name, variant)
            seconds = {"s an object": f"{result['seconds']:.3f}"}
            yield {"variant": name} | _recalls(result["targets"]) | seconds


def scores(options: argparse.Namespace) -> Iterator[Row]:
    """Recall on lmo by the pose's score, in %"""
    targets = _result(options, _DEFAULT, VARIANTS[_DEFAULT])["targets"]
    for low, high in itertools.pairwise((0, 0.3, 0.4, 0.6, np.inf)):
        recalls = [one["recall"] for one in targets if low <= one["score"] < high]
        yield {"score from": low, "targets": len(recalls), "recall": _percent(recalls)}


def _perturbed(instances: list[bop.Instance], diameters: np.ndarray, seed: int) -> mt.Poses:
    """The true poses, each rotated by 10 degrees and moved by a tenth of its diameter."""
    axes, shifts = np.random.default_rng(seed).normal(size=(2, len(instances), 3))
    axes *= np.radians(10) / np.linalg.norm(axes, axis=1, keepdims=True)
    shifts *= 0.1 * diameters[:, None] / np.linalg.norm(shifts, axis=1, keepdims=True)
    rotations, translations = map(np.stack, zip(*map(lmo.truth, instances), strict=True))
    rotations = Rotation.from_rotvec(axes).as_matrix() @ rotations
    unset = torch.zeros(len(instances))
    return mt.Poses(torch.tensor(rotations), torch.tensor(translations + shifts), unset, unset)


def _run_refining(options: argparse.Namespace) -> Row:
    folder = options.data / "lmo"
    models, targets = lmo.models(folder), collections.defaultdict(list)
    estimator = _estimator(folder, options.device, options.quick, Variant())[0]
    for position, photograph in enumerate(_photographs(options)):
        image, masks = lmo.pixels(photograph)
        ids, camera = [one.object_id for one in photograph.instances], photograph.intrinsics
        diameters = np.array([models[object_id].diameter for object_id in ids])
        labels = torch.tensor([estimator.class_names.index(str(object_id)) for object_id in ids])
        start = replace(_perturbed(photograph.instances, diameters, position), label=labels)
        results = {
            "the starting poses": start,
            "refined with masks": estimator.refine(image, camera, start, masks=masks),
            "refined without masks": estimator.refine(image, camera, start),
        }
        for name, poses in results.items():
            for row, instance in enumerate(photograph.instances):
                errors = (_pose(poses, row), lmo.truth(instance), camera.numpy())
                targets[name].append(_target(position, instance, models[ids[row]].recall(*errors)))
    return {"targets": targets}


def refining(options: argparse.Namespace) -> Iterator[Row]:
    """From 10 degrees and a tenth of the diameter off: recall on lmo, in %"""
    results = common.resumed(options, "objects refining", lambda: _run_refining(options))
    for name, targets in results["targets"].items():
        yield {"poses": name} | _recalls(targets)


def _clean_errors(options: argparse.Namespace, path: Path, model: lmo.Model | None) -> Row:
    mesh = trimesh.load_mesh(path, process=False)
    if model is None:
        hull = mesh.vertices[ConvexHull(mesh.vertices).vertices]
        model = lmo.Model(hull, distance.pdist(hull).max(), np.eye(4)[None])
    estimator = mt.PoseEstimator(path, size=_QUICK_SIZE if options.quick else None)
    estimator, rng, errors = estimator.to(options.device), np.random.default_rng(1), []
    for _ in range(1 if options.quick else 40):
        rotation = Rotation.from_quat(rng.normal(size=4)).as_matrix()
        centre = np.append(rng.uniform(-0.2, 0.2, 2), 1) * rng.uniform(3, 6) * model.diameter
        truth = (rotation, centre - rotation @ mesh.bounds.mean(0))
        lamp = rng.normal((0, -0.3, -0.7), 0.6)
        placed = [ray_tracing.Placed(mesh, *truth)]
        image, masks = ray_tracing.photograph(placed, _CLEAN_INTRINSICS, (480, 640), lamp)
        poses = estimator.estimate(image, _CLEAN_INTRINSICS, masks=masks)
        errors.append(model.mssd(_pose(poses, 0), truth))
    return {"errors": errors}


def clean(options: argparse.Namespace) -> Iterator[Row]:
    """Ray-traced views at any rotation: the worst vertex's error, in % of the diameter"""
    models = lmo.models(options.data / "lmo")
    scans = {path: models[name] for name, path in bop.model_files(options.data / "lmo").items()}
    cad = {min((options.data / "psb8" / name).glob("*.off")): None for name in _CAD_CLASSES}
    for name, meshes in (("lmo's coloured scans", scans), ("colourless CAD models", cad)):
        errors = []
        for path, model in list(meshes.items())[: 1 if options.quick else None]:
            work = functools.partial(_clean_errors, options, path, model)
            errors += common.resumed(options, f"objects clean {path.stem}", work)["errors"]
        within = _percent([error < 0.1 for error in errors])
        median = f"{100 * np.median(errors):.1f}"
        yield {"meshes": name, "views": len(errors), "within 10%": within, "median": median}


if __name__ == "__main__":
    common.run_parts(__doc__, "objects", [recall, scores, parts, refining, clean])
