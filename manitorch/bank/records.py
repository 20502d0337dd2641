"""Manifolds as JSON records and tensors, for a bank's file."""

import warnings
from typing import Any

import torch
from torch import Tensor

from manitorch.core.checks import require_positive
from manitorch.geometry.box import Domain
from manitorch.geometry.domain import BaseDomain
from manitorch.geometry.rotations import Rotations
from manitorch.geometry.warps import Projective
from manitorch.io.meshes import as_mesh
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.object import VIEW_OPTIONS, ObjectManifold
from manitorch.manifolds.pattern import (
    NONZERO_BACKGROUND,
    PatternManifold,
    WarpedPattern,
    set_half_size,
    warp_of,
)
from manitorch.metrics.features import Features
from manitorch.render.colored_mesh import ColoredMesh
from manitorch.render.mesh import NormalizedMesh


class PlaceholderManifold(Manifold):
    """Stands in for a manifold with a user's code. It cannot render, or run that user's features.

    Attributes:
        pattern, center: those of a saved pattern manifold, since ``learn`` may have changed them.
    """

    pattern: Tensor | None
    _renders_complex = False

    def __init__(
        self,
        domain: BaseDomain,
        record: dict[str, Any],
        tensors: dict[str, Tensor],
        templates: Tensor,
    ) -> None:
        feature_input = record.get("features")
        super().__init__(
            domain,
            feature_input["signal_shape"] if feature_input else templates.shape[1:],
            normalize=record["normalize"],
            mask=tensors.get("mask"),
            features=_saved_features(record),
        )
        self._renders_complex = (
            feature_input["complex_signals"] if feature_input else templates.is_complex()
        )
        self._feature_shape = tuple(templates.shape[1:]) if feature_input else None
        if templates.is_complex():
            self._use_complex_metric()
        self.register_buffer("pattern", tensors.get("pattern"), persistent=False)
        self.center = record.get("center", "image")

    def render(self, params: Tensor) -> Tensor:
        raise ValueError(
            "this needs the manifold, and a bank file holds only pattern and object manifolds, "
            "without subclasses or feature functions; pass yours back in with "
            "Bank.load(path, manifolds)"
        )


def _saved_features(record: dict[str, Any]) -> Features | None:
    if "features" not in record:
        return None
    return record["features"].get("name", _missing_features)


def _missing_features(signals: Tensor) -> Tensor:
    raise ValueError(
        "this bank compares features, and a file holds no code; pass its manifolds back in, "
        "with their features, as in Bank.load(path, manifolds)"
    )


def to_record(manifold: Manifold) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What ``from_record`` needs to build the manifold again."""
    domain = manifold.domain
    if not isinstance(domain, Domain):  # Rotations counts as a Domain
        raise ValueError(
            f"a bank file cannot hold a {type(domain).__name__}; save bank.params, and use "
            "Bank.from_params"
        )
    record: dict[str, Any] = {
        "kind": "custom",
        "parameters": [
            {"name": name, "low": low, "high": high, "periodic": name in domain.periodic}
            for name, (low, high) in domain.bounds.items()
        ],
        "normalize": manifold.normalize,
    }
    tensors = {} if manifold.mask is None else {"mask": manifold.mask}
    if domain.log:
        record["log"] = list(domain.log)
    if isinstance(domain, Rotations):
        tensors["symmetry"] = domain.symmetry
    if isinstance(manifold, WarpedPattern | PlaceholderManifold) and manifold.pattern is not None:
        record["center"] = manifold.center
        tensors["pattern"] = manifold.pattern
    space = model_of(manifold).space
    if space.metric.features is not None:
        record["features"] = {
            "signal_shape": space.signal_shape,
            "complex_signals": space.complex_signals,
        }
        if not space.metric.compares_edges:
            return record, tensors
        record["features"]["name"] = "edges"
    # A subclass is the user's code, as a feature function is, and so stays of the kind "custom".
    if type(manifold) is PatternManifold:
        record["kind"] = "pattern"
        if isinstance(warp := warp_of(manifold), Projective) and warp.is_projective:
            record["half_size"] = warp.half_size
    elif type(manifold) is ObjectManifold:
        record |= {"kind": "object"} | {name: getattr(manifold, name) for name in VIEW_OPTIONS}
        tensors |= {"vertices": manifold.vertices, "faces": manifold.faces}
        if manifold.face_colors is not None:
            record["color"] = True
            tensors["face_colors"] = manifold.face_colors
    return record, tensors


def record_version(manifold: Manifold) -> int:
    """The oldest format version whose readers would not misread the manifold's record."""
    metric = model_of(manifold).metric
    is_saved_whole = metric.features is None or metric.compares_edges
    if type(manifold) is ObjectManifold and manifold.color and is_saved_whole:
        return 6
    is_beyond_similarity = type(manifold) is PatternManifold and isinstance(
        warp_of(manifold), Projective
    )
    if metric.compares_edges or is_beyond_similarity:
        return 5
    if metric.features is not None:
        return 4
    is_plain_box = not manifold.domain.log and not isinstance(manifold.domain, Rotations)
    return 1 if is_plain_box and not metric.is_complex else 3


def _saved_mesh(tensors: dict[str, Tensor], has_colors: bool) -> NormalizedMesh | ColoredMesh:
    vertices, faces = as_mesh((tensors["vertices"], tensors["faces"]))
    if not has_colors:
        return NormalizedMesh(vertices, faces)
    colors = tensors["face_colors"]
    if colors.shape != faces.shape or not ((colors >= 0) & (colors <= 1)).all():
        raise ValueError("it is inconsistent: its face_colors are not a colour for each face")
    return ColoredMesh(vertices, faces, colors)


def from_record(record: dict[str, Any], tensors: dict[str, Tensor], templates: Tensor) -> Manifold:
    """A manifold on the CPU that fits the shape and dtype of ``templates``."""
    bounds = {entry["name"]: (entry["low"], entry["high"]) for entry in record["parameters"]}
    metric_options = {"normalize": record["normalize"], "mask": tensors.get("mask")}
    metric_options["features"] = _saved_features(record)
    shape: Any = tuple(templates.shape[1:])
    manifold: Manifold
    with torch.device("cpu"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", NONZERO_BACKGROUND)  # its creator has seen this warning
        rotations = Rotations(tensors["symmetry"]) if "symmetry" in tensors else None
        if record["kind"] == "pattern":
            ranges = {"angle": None, **bounds, "center": record["center"]}
            ranges["perspective"] = ranges.pop("perspective_x", None)
            ranges.pop("perspective_y", None)
            manifold = PatternManifold(tensors["pattern"], shape[-2:], **ranges, **metric_options)
            if "half_size" in record:
                set_half_size(
                    manifold, [require_positive(half, "half_size") for half in record["half_size"]]
                )
        elif record["kind"] == "object":
            ranges = {"angle_x": None, "angle_y": None, "angle_z": None, **bounds}
            if rotations is not None:
                ranges = {"rotations": rotations}
            view_options = {name: record[name] for name in VIEW_OPTIONS}
            view_options["color"] = record.get("color", False)
            mesh = _saved_mesh(tensors, view_options["color"])
            manifold = ObjectManifold(mesh, shape[-2:], **ranges, **view_options, **metric_options)
        elif record["kind"] == "custom":
            periodic = [entry["name"] for entry in record["parameters"] if entry["periodic"]]
            domain = rotations or Domain(bounds, periodic, log=record.get("log", ()))
            manifold = PlaceholderManifold(domain, record, tensors, templates)
        else:
            raise ValueError(f"it holds a manifold of the unknown kind {record['kind']!r}")
    manifold.to(templates.real.dtype)
    if model_of(manifold).space.shape != shape or manifold.domain.names != tuple(bounds):
        raise ValueError("it is inconsistent: a manifold does not fit the templates")
    return manifold
