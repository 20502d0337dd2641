"""Manifolds as JSON and tensors, for a bank's file."""

import warnings
from typing import Any

import torch
from torch import Tensor

from manitorch.geometry.box import Domain
from manitorch.geometry.domain import BaseDomain
from manitorch.geometry.rotations import Rotations
from manitorch.io.meshes import as_mesh
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.object import VIEW_OPTIONS, ObjectManifold
from manitorch.manifolds.pattern import NONZERO_BACKGROUND, PatternManifold
from manitorch.render.mesh import NormalizedMesh


class AbsentManifold(Manifold):
    """Stands in for a user's own manifold: it prepares signals, but cannot render."""

    _renders_complex = False  # in older pickles

    def __init__(self, domain: BaseDomain, like: Tensor, **options: Any) -> None:
        super().__init__(domain, like.shape[1:], **options)
        self._renders_complex = like.is_complex()
        if like.is_complex():
            self._use_complex_metric()

    def render(self, params: Tensor) -> Tensor:
        raise ValueError(
            "this needs the manifold, and a bank file holds only pattern and object manifolds; "
            "pass yours back in with Bank.load(path, manifolds)"
        )


def described(manifold: Manifold) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What ``restored`` needs to build the manifold again."""
    if not isinstance(manifold.domain, Domain):  # which includes Rotations
        kind = type(manifold.domain).__name__
        raise ValueError(
            f"a bank file cannot hold a {kind}; save bank.params, and use Bank.from_params"
        )
    record: dict[str, Any] = {
        "kind": "custom",
        "parameters": [
            {"name": name, "low": low, "high": high, "periodic": name in manifold.domain.periodic}
            for name, (low, high) in manifold.domain.bounds.items()
        ],
        "normalize": manifold.normalize,
    }
    tensors = {} if manifold.mask is None else {"mask": manifold.mask}
    if manifold.domain.log:
        record["log"] = list(manifold.domain.log)
    if isinstance(manifold.domain, Rotations):
        tensors["symmetry"] = manifold.domain.symmetry
    # A subclass may render anything, so only the exact types are stored.
    if type(manifold) is PatternManifold:
        record |= {"kind": "pattern", "center": manifold.center}
        tensors["pattern"] = manifold.pattern
    elif type(manifold) is ObjectManifold:
        record |= {"kind": "object"} | {name: getattr(manifold, name) for name in VIEW_OPTIONS}
        tensors |= {"vertices": manifold.vertices, "faces": manifold.faces}
    return record, tensors


def needs_version_3(manifold: Manifold) -> bool:
    """Whether an older release would take its domain for a plain box."""
    return bool(manifold.domain.log) or isinstance(manifold.domain, Rotations)


def restored(record: dict[str, Any], tensors: dict[str, Tensor], templates: Tensor) -> Manifold:
    """A manifold on the CPU, with the signal shape and dtype of ``templates``."""
    bounds = {entry["name"]: (entry["low"], entry["high"]) for entry in record["parameters"]}
    common = {"normalize": record["normalize"], "mask": tensors.get("mask")}
    shape: Any = tuple(templates.shape[1:])
    manifold: Manifold
    with torch.device("cpu"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", NONZERO_BACKGROUND)  # said when it was made
        rotations = Rotations(tensors["symmetry"]) if "symmetry" in tensors else None
        if record["kind"] == "pattern":
            ranges = {"angle": None, **bounds, "center": record["center"]}
            manifold = PatternManifold(tensors["pattern"], shape[-2:], **ranges, **common)
        elif record["kind"] == "object":
            ranges = {"angle_x": None, "angle_y": None, "angle_z": None, **bounds}
            if rotations is not None:
                ranges = {"rotations": rotations}
            mesh = NormalizedMesh(*as_mesh((tensors["vertices"], tensors["faces"])))
            options = {name: record[name] for name in VIEW_OPTIONS}
            manifold = ObjectManifold(mesh, shape, **ranges, **options, **common)
        elif record["kind"] == "custom":
            periodic = [entry["name"] for entry in record["parameters"] if entry["periodic"]]
            domain = rotations or Domain(bounds, periodic, log=record.get("log", ()))
            manifold = AbsentManifold(domain, templates, **common)
        else:
            raise ValueError(f"it holds a manifold of the unknown kind {record['kind']!r}")
    if manifold.signal_shape != shape or manifold.domain.names != tuple(bounds):
        raise ValueError("it is inconsistent: a manifold does not fit the templates")
    return manifold.to(templates.real.dtype)
