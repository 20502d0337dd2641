"""The bank file: safetensors with versioned JSON metadata. ``docs/format.md`` describes it."""

import dataclasses
import hashlib
import json
import math
import os
import secrets
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.bank.history import History
from manitorch.bank.outliers import Calibration
from manitorch.bank.records import AbsentManifold, described, needs_version_3, restored
from manitorch.core.checks import FLOAT_TYPES, require_finite
from manitorch.core.limits import MAX_BANK_VALUES, require_bank_fits
from manitorch.core.memory import require_memory
from manitorch.io.files import PathLike, existing_path
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, mismatch, named_manifolds
from manitorch.manifolds.pattern import PatternManifold
from manitorch.metrics.complex import real_view

VERSION = 3  # the newest; a file has the oldest one that can hold its bank
SAVING_COPIES = 2  # of the templates, which safetensors makes in memory
_KEY = "manitorch"
_OPTIONAL = ("offsets", "norms")  # tensors with a value for each template
_PROBES = 4  # templates of a class to render again; another manifold changes all of them
_SAME = 0.05  # of a template's norm; far above what another device or back end changes


class Contents(NamedTuple):
    """All that a bank holds."""

    manifolds: dict[str, Manifold]
    templates: Tensor
    params: Tensor
    labels: Tensor
    history: History
    metadata: dict[str, Any]
    calibration: Calibration | None = None
    offsets: Tensor | None = None
    overrule: float = 1.0
    norms: Tensor | None = None


def write(contents: Contents, path: PathLike) -> None:
    """Replace ``path`` in one step, once the new file is wholly on disk."""
    from safetensors.torch import save

    tensors = {name: getattr(contents, name) for name in ("templates", "params", "labels")}
    tensors["templates"] = real_view(contents.templates)
    tensors |= {name: own for name in _OPTIONAL if (own := getattr(contents, name)) is not None}
    classes = []
    for position, (name, manifold) in enumerate(contents.manifolds.items()):
        record, state = described(manifold)
        classes.append({"name": name, **record})
        tensors |= {f"manifolds.{position}.{key}": value for key, value in state.items()}
    needed = SAVING_COPIES * contents.templates.nbytes
    require_memory(needed, torch.device("cpu"), "saving the bank", "free some, and save again")
    # safetensors refuses tensors that share memory, as one mask of two manifolds may.
    tensors = {
        name: value.detach().to("cpu", copy=name != "templates").contiguous()
        for name, value in tensors.items()
    }
    header = {"version": 1, "classes": classes, "history": vars(contents.history)}
    if contents.offsets is not None or contents.overrule != 1:
        header |= {"version": 2, "overrule": contents.overrule}
    if contents.norms is not None or any(map(needs_version_3, contents.manifolds.values())):
        header |= {"version": 3, "overrule": contents.overrule}
    header["metadata"] = contents.metadata
    if contents.calibration is not None:
        header["calibration"] = vars(contents.calibration)
    try:
        text = json.dumps(header, allow_nan=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"bank.metadata must hold only JSON values: {error}") from error
    _assembled(header, tensors)  # never replace a good file by one that would not open
    _write_atomically(save(tensors, {_KEY: text, "sha256": _digest(text, tensors)}), path)


def read(path: PathLike, manifolds: Manifolds | None, device: torch.device) -> Contents:
    """Open a bank file, with ``manifolds`` in place of its own where they are given."""
    path = existing_path(path)
    try:
        contents = _assembled(*_verified(path))
    except (KeyError, TypeError, AttributeError, IndexError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be opened: it is inconsistent ({error!r})") from error
    except ValueError as error:
        raise ValueError(f"{path} cannot be opened: {error}") from error
    templates, params, labels = (tensor.to(device) for tensor in contents[1:4])
    named = {name: manifold.to(device) for name, manifold in contents.manifolds.items()}
    contents = contents._replace(manifolds=named, templates=templates, params=params, labels=labels)
    for name in _OPTIONAL:
        if (own := getattr(contents, name)) is not None:
            contents = contents._replace(**{name: own.to(device)})
    if manifolds is not None:
        named.update(_replacements(contents, manifolds))
    return contents


def _write_atomically(data: bytes, path: PathLike) -> None:
    target = Path(os.path.realpath(Path(path).expanduser()))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save {path}: the folder {target.parent} does not exist")
    if target.exists() and not target.is_file():
        raise ValueError(f"cannot save {path}: it is not a regular file; name one")
    draft = target.with_name(f".{target.name[:40]}.{secrets.token_hex(4)}.tmp")
    try:
        with open(draft, "xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot save {path}: {error.strerror}") from error
    finally:
        draft.unlink(missing_ok=True)


def _digest(text: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(text.encode())
    for name in sorted(tensors):
        values = tensors[name].numpy()
        digest.update(f"{name} {values.dtype.name} {list(values.shape)}".encode())
        digest.update(values.data)
    return digest.hexdigest()


def _verified(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    from safetensors import SafetensorError, safe_open

    if path.is_dir():
        raise ValueError("it is a folder")
    if path.stat().st_size > 9 * MAX_BANK_VALUES:
        raise ValueError(f"it is over the limit of {MAX_BANK_VALUES:,} values")
    try:
        with safe_open(path, framework="pt", device="cpu") as file, torch.device("cpu"):
            metadata = file.metadata() or {}
            if _KEY not in metadata:
                raise ValueError("it is a safetensors file, but not a manitorch bank")
            header = json.loads(metadata[_KEY])
            if header["version"] not in range(1, VERSION + 1):
                raise ValueError(
                    f"it has format version {header['version']}, and this release reads up to "
                    f"{VERSION}; upgrade manitorch"
                )
            count, *shape = file.get_slice("templates").get_shape()
            require_bank_fits(count, torch.Size(shape).numel(), file.get_tensor("params"))
            # Copies, since a mapped file may change or be replaced under the bank.
            tensors = {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"it is truncated, damaged or not a bank file ({error})") from error
    if _digest(metadata[_KEY], tensors) != metadata["sha256"]:
        raise ValueError("it is damaged: its checksum does not match")
    return header, tensors


def _assembled(header: dict[str, Any], tensors: dict[str, Tensor]) -> Contents:
    templates, params, labels = tensors["templates"], tensors["params"], tensors["labels"]
    if templates.dtype not in FLOAT_TYPES or params.dtype != templates.dtype:
        raise ValueError("its templates and params must both be float32 or float64")
    require_finite(templates, "templates")
    require_finite(params, "params")
    if "norms" in tensors:
        templates = torch.view_as_complex(templates)
    manifolds = {}
    for position, record in enumerate(header["classes"]):
        prefix = f"manifolds.{position}."
        state = {n.removeprefix(prefix): t for n, t in tensors.items() if n.startswith(prefix)}
        manifolds[record["name"]] = restored(record, state, templates)
    manifolds = named_manifolds(manifolds)
    width = max(len(manifold.domain) for manifold in manifolds.values())
    if params.shape != (len(templates), width) or labels.shape != (len(templates),):
        raise ValueError("it is inconsistent: templates, params and labels differ in shape")
    positions = list(range(len(header["classes"])))
    in_order = labels.dtype == torch.long and labels.unique_consecutive().tolist() == positions
    if not in_order or len(manifolds) != len(positions):
        raise ValueError("it is inconsistent: the labels do not list its classes in order")
    overrule = header["overrule"] if header["version"] > 1 else 1.0
    if not 1 <= overrule < math.inf:
        raise ValueError(f"its overrule must be a factor of at least 1, got {overrule}")
    optional = {name: tensors[name] for name in _OPTIONAL if name in tensors}
    for name, values in optional.items():
        require_finite(values, name)
        if (values.shape, values.dtype) != (labels.shape, params.dtype):
            raise ValueError(f"it is inconsistent: its {name} do not fit the templates")
    history = History(**header["history"])
    history = dataclasses.replace(history, errors=tuple(map(float, history.errors)))
    calibration = None
    if own := header.get("calibration"):
        low, high = map(float, own["peakedness"])
        calibration = Calibration(
            own["signals"], float(own["typical"]), float(own["far"]), (low, high)
        )
    metadata = dict(header["metadata"])
    return Contents(
        manifolds,
        templates,
        params,
        labels,
        history,
        metadata,
        calibration,
        overrule=overrule,
        **optional,
    )


def _replacements(contents: Contents, manifolds: Manifolds) -> dict[str, Manifold]:
    names, given = list(contents.manifolds), named_manifolds(manifolds)
    if not isinstance(manifolds, Mapping):
        if len(given) != len(names):
            raise ValueError(f"manifolds has {len(given)} entries for the bank's classes {names}")
        given = dict(zip(names, given.values(), strict=True))
    for name, manifold in given.items():
        if name not in names:
            raise ValueError(f"manifolds names {name!r}, but the bank's classes are {names}")
        saved = contents.manifolds[name]
        if difference := mismatch(manifold, saved):
            raise ValueError(f"manifold {name!r} and the loaded bank differ in {difference}")
        if manifold.domain.names != saved.domain.names:
            raise ValueError(f"manifold {name!r} needs the parameters {saved.domain.names}")
        if manifold.domain.where is not None:
            own = contents.params[contents.labels == names.index(name), : len(saved.domain)]
            manifold.domain.check_inside(own)
        if not _gives_the_templates(manifold, contents, name):
            learned = contents.history.method == "learn" and isinstance(saved, PatternManifold)
            remedy = "pass the one that the bank was built on"
            raise ValueError(
                f"manifold {name!r} does not give the bank's templates; "
                + ("leave it out, since the file holds its learned copy" if learned else remedy)
            )
    return given


@torch.no_grad()
def _gives_the_templates(manifold: Manifold, contents: Contents, name: str) -> bool:
    saved = contents.manifolds[name]
    own = (contents.labels == list(contents.manifolds).index(name)).nonzero()[:, 0]
    own = own[:: max(1, len(own) // _PROBES)]
    params, templates = contents.params[own, : len(saved.domain)], contents.templates[own]
    if contents.norms is not None:  # gains would be wrong for a simulator of another scale
        norms = model_of(manifold).points_and_norms(params)[1]
        if ((norms - contents.norms[own]).abs() > _SAME * norms).any():
            return False
    if contents.offsets is None:
        change = manifold(params) - templates
    elif isinstance(saved, AbsentManifold):
        change = (manifold(params) - templates).flatten(1).norm(dim=1) - contents.offsets[own]
    else:
        change = manifold(params) - saved(params)
    return bool(change.norm() <= _SAME * templates.norm())
