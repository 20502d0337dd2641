"""The bank file, which ``docs/format.md`` describes."""

import dataclasses
import json
import math
from collections.abc import Mapping
from typing import Any, cast

import torch
from torch import Tensor

from manitorch.bank.calibration import MAX_OVERRULE
from manitorch.bank.contents import TENSORS, Contents
from manitorch.bank.history import History
from manitorch.bank.outliers import Calibration
from manitorch.bank.records import PlaceholderManifold, from_record, record_version, to_record
from manitorch.core.checks import FLOAT_TYPES, require_finite
from manitorch.core.limits import MAX_BANK_VALUES, require_bank_fits
from manitorch.core.memory import require_memory
from manitorch.io.files import PathLike, existing_path
from manitorch.io.tensor_file import (
    naming_read_errors,
    read_tensor_file,
    require_version,
    write_tensor_file,
)
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, mismatch, named_manifolds
from manitorch.manifolds.pattern import WarpedPattern, with_pattern
from manitorch.metrics.complex import as_rows, real_view

VERSION = 6  # the newest format; a bank is written in the oldest format that can hold it
SAVING_COPIES = 2  # copies of the templates that safetensors makes in memory
_CHECKED_TEMPLATES = 4  # templates per class to render again; a wrong manifold changes all of them
_RENDER_TOLERANCE = 0.05  # relative error; far above what another device or back end causes
# For a trainable bank, whose features before training may give nearly the same distances.
_TRAINED_TOLERANCE = 2e-3


def write(contents: Contents, path: PathLike) -> None:
    """Save a bank. A file already at ``path`` stays whole if that fails."""
    tensors = contents.tensors() | {"templates": real_view(contents.templates)}
    classes = []
    for label, (name, manifold) in enumerate(contents.manifolds.items()):
        record, state = to_record(manifold)
        classes.append({"name": name, **record})
        tensors |= {f"manifolds.{label}.{key}": value for key, value in state.items()}
    needed = SAVING_COPIES * contents.templates.nbytes
    require_memory(needed, torch.device("cpu"), "saving the bank", "free some, and save again")
    # safetensors refuses tensors that share memory, as one mask of two manifolds may.
    tensors = {
        name: value.detach().to("cpu", copy=name != "templates").contiguous()
        for name, value in tensors.items()
    }
    version = max(map(record_version, contents.manifolds.values()))
    # Format 1 cannot hold templates that lie off their manifold, or a margin for refinement.
    if contents.offsets is not None or contents.overrule != 1:
        version = max(version, 2)
    header = {"version": version, "classes": classes, "history": vars(contents.history)}
    if version > 1:
        header["overrule"] = contents.overrule
    header["metadata"] = contents.metadata
    if contents.calibration is not None:
        header["calibration"] = vars(contents.calibration)
    try:
        text = json.dumps(header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"bank.metadata must hold only JSON values: {error}") from error
    _parse(header, tensors)  # never replace a good file by one that would not open
    write_tensor_file(text, tensors, path)


def read(path: PathLike, manifolds: Manifolds | None, device: torch.device) -> Contents:
    """Open a bank file, with ``manifolds`` in place of its own where they are given."""
    path = existing_path(path)
    with naming_read_errors(path):
        if path.stat().st_size > 9 * MAX_BANK_VALUES:
            raise ValueError(f"it is over the limit of {MAX_BANK_VALUES:,} values")
        text, tensors = read_tensor_file(path, "bank", _check_version_and_size)
        contents = _parse(json.loads(text), tensors)
    moved: dict[str, Any] = {name: value.to(device) for name, value in contents.tensors().items()}
    contents = contents._replace(**moved)
    for manifold in contents.manifolds.values():
        manifold.to(device)
    if manifolds is not None:
        contents.manifolds.update(_resolve_manifolds(contents, manifolds))
    return contents


def _check_version_and_size(text: str, file: Any) -> None:
    require_version(text, VERSION)
    count, *shape = file.get_slice("templates").get_shape()
    require_bank_fits(count, math.prod(shape), file.get_tensor("params"))


def _parse(header: dict[str, Any], tensors: dict[str, Tensor]) -> Contents:
    """The bank that a header and tensors describe, after checking that they are consistent."""
    fields: dict[str, Any] = {name: tensors[name] for name in TENSORS if name in tensors}
    templates, params, labels = fields["templates"], fields["params"], fields["labels"]
    if templates.dtype not in FLOAT_TYPES or params.dtype != templates.dtype:
        raise ValueError("its templates and params must both be float32 or float64")
    for name, values in fields.items():
        require_finite(values, name)
        has_one_per_template = values.shape == labels.shape and values.dtype == params.dtype
        if name in ("offsets", "norms") and not has_one_per_template:
            raise ValueError(f"it is inconsistent: its {name} do not fit the templates")
    if "norms" in fields:  # only complex banks have them
        templates = fields["templates"] = torch.view_as_complex(templates)
    manifolds = {}
    for label, record in enumerate(header["classes"]):
        prefix = f"manifolds.{label}."
        state = {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}
        manifolds[record["name"]] = from_record(record, state, templates)
    manifolds = named_manifolds(manifolds)
    width = max(len(manifold.domain) for manifold in manifolds.values())
    if params.shape != (len(templates), width) or labels.shape != (len(templates),):
        raise ValueError("it is inconsistent: templates, params and labels differ in shape")
    all_labels = list(range(len(header["classes"])))
    in_order = labels.dtype == torch.long and labels.unique_consecutive().tolist() == all_labels
    if not in_order or len(manifolds) != len(all_labels):
        raise ValueError("it is inconsistent: the labels do not list its classes in order")
    overrule = header["overrule"] if header["version"] > 1 else 1.0
    if not 1 <= overrule < math.inf:
        raise ValueError(f"its overrule must be a factor of at least 1, got {overrule}")
    history = History(**header["history"])
    fields["history"] = dataclasses.replace(history, errors=tuple(map(float, history.errors)))
    if saved := header.get("calibration"):
        low, high = map(float, saved["peakedness"])
        typical, far = float(saved["typical"]), float(saved["far"])
        fields["calibration"] = Calibration(saved["signals"], typical, far, (low, high))
    return Contents(manifolds, metadata=dict(header["metadata"]), overrule=overrule, **fields)


def _resolve_manifolds(contents: Contents, manifolds: Manifolds) -> dict[str, Manifold]:
    """The user's manifolds by class name, once each is seen to render its class's templates."""
    names = list(contents.manifolds)
    given = named_manifolds(manifolds)
    if not isinstance(manifolds, Mapping):
        if len(given) != len(names):
            raise ValueError(f"manifolds has {len(given)} entries for the bank's classes {names}")
        given = dict(zip(names, given.values(), strict=True))
    is_learned = contents.history.method == "learn"
    for name, manifold in given.items():
        if name not in names:
            raise ValueError(f"manifolds names {name!r}, but the bank's classes are {names}")
        saved = contents.manifolds[name]
        if difference := mismatch(manifold, saved):
            raise ValueError(f"manifold {name!r} and the loaded bank differ in {difference}")
        if manifold.domain.names != saved.domain.names:
            raise ValueError(f"manifold {name!r} needs the parameters {saved.domain.names}")
        indices = (contents.labels == names.index(name)).nonzero()[:, 0]
        if manifold.domain.where is not None:
            manifold.domain.check_inside(contents.params[indices, : len(saved.domain)])
        # The user has the code, and the file has the pattern that was learned for it.
        needs_pattern = is_learned and isinstance(manifold, WarpedPattern)
        if needs_pattern and isinstance(saved, PlaceholderManifold) and saved.pattern is not None:
            manifold = with_pattern(cast(WarpedPattern, manifold), saved.pattern, saved.center)
            given[name] = manifold
        indices = indices[:: max(1, len(indices) // _CHECKED_TEMPLATES)]
        if not _reproduces_templates(manifold, saved, contents, indices):
            remedy = "pass the one that the bank was built on"
            if is_learned and isinstance(saved, WarpedPattern):
                remedy = "leave it out, since the file holds its learned copy"
            elif model_of(manifold).metric.features is not None:
                remedy += ", with the weights that its features had when the bank was saved"
            raise ValueError(f"manifold {name!r} does not give the bank's templates; {remedy}")
    return given


@torch.no_grad()
def _reproduces_templates(
    manifold: Manifold, saved: Manifold, contents: Contents, indices: Tensor
) -> bool:
    """Whether ``manifold`` renders these templates, or lies at their saved distances from them."""
    params = contents.params[indices, : len(saved.domain)]
    templates = as_rows(contents.templates[indices])
    points, norms = model_of(manifold).points_and_norms(params)
    # Gains would be wrong for a simulator of another scale.
    expected_norms = norms if contents.norms is None else contents.norms[indices]
    if ((norms - expected_norms).abs() > _RENDER_TOLERANCE * norms.abs()).any():
        return False
    if contents.offsets is None:
        errors = points - templates
    elif isinstance(saved, PlaceholderManifold):
        errors = (points - templates).norm(dim=1) - contents.offsets[indices]
        if contents.overrule == MAX_OVERRULE and model_of(manifold).metric.features is not None:
            return bool(errors.norm() <= _TRAINED_TOLERANCE * templates.norm())
    else:
        errors = points - model_of(saved).differentiable_points(params)
    return bool(errors.norm() <= _RENDER_TOLERANCE * templates.norm())
