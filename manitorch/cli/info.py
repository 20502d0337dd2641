"""``manitorch info``."""

import math
from argparse import Namespace

from manitorch.bank import Bank, class_params
from manitorch.fitting.classification.distance_table import MEASURE as MISCLASSIFIED
from manitorch.geometry.rotations import Rotations
from manitorch.io import estimator_file, locator_file
from manitorch.io.tensor_file import kind_of
from manitorch.locator import Locator, contents_of
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold
from manitorch.pose_estimator import PoseEstimator
from manitorch.pose_estimator import contents_of as estimator_contents_of


def info(options: Namespace) -> None:
    """Describe a saved bank, locator or pose estimator."""
    kind = kind_of(options.file.expanduser())
    if kind == estimator_file.KIND:
        print(_estimator_summary(PoseEstimator.load(options.file, device=options.device)))
    elif kind == locator_file.KIND:
        print(_locator_summary(Locator.load(options.file, device=options.device)))
    else:
        print(summary(Bank.load(options.file, device=options.device)))


def summary(bank: Bank) -> str:
    """A few lines on what a bank holds and how it was fitted."""
    first = bank.manifolds[0]
    history = bank.history
    shape = " x ".join(map(str, first.signal_shape))
    if bank.templates.is_complex():
        shape += " complex"
    lines = [f"{len(bank)} templates of {shape} values, normalize={first.normalize}"]
    if model_of(first).metric.compares_edges:
        lines[0] += ", features=edges"
    for name, manifold, params in zip(
        bank.class_names, bank.manifolds, class_params(bank), strict=True
    ):
        lines.append(f"  {name}: {len(params)} templates; {_describe_ranges(manifold)}")
    lines.append(f"method {history.method}: {history.reason}")
    if history.errors:
        change = f"{history.errors[0]:.4g} at the start, {history.errors[-1]:.4g} at the end"
        signals = "training signals" if history.coverage is None else "signals"
        lines.append(f"{history.measure} on {history.signals:,} {signals}: {change}")
        if history.measure == MISCLASSIFIED:
            lines[-1] += "; expect more errors on new signals, so use a test set"
    if history.coverage is not None:
        lines.append(f"{history.coverage:.1%} of held-out signals within {history.tolerance:g}")
    if calibration := bank.calibration:
        lines.append(f"a match is doubtful at a refined distance above {calibration.far:.3g}")
        if calibration.typical < calibration.far:
            lines[-1] += f", or above {calibration.typical:.3g} with unusual shading"
    if preparation := bank.metadata.get("preparation"):
        chosen = (f"{name}={value}" for name, value in preparation.items() if value is not None)
        lines.append("prepared with " + ", ".join(chosen))
    return "\n".join(lines)


def parameter_columns(manifold: Manifold) -> dict[str, float]:
    """Each parameter's column name, which includes its unit, and the factor to that unit."""
    if not isinstance(manifold, PatternManifold | ObjectManifold):
        reserved = ("file", "class", "template", "distance", "doubtful")
        names = manifold.domain.names
        return {f"{name}_param" if name in reserved else name: 1.0 for name in names}
    units = {"angle": ("_deg", math.degrees(1)), "shift": ("_px", 1.0)}
    units["rotat"] = units["angle"]
    columns = {name: units.get(name[:5], ("", 1.0)) for name in manifold.domain.names}
    return {name + suffix: factor for name, (suffix, factor) in columns.items()}


def _locator_summary(locator: Locator) -> str:
    """A few lines on a locator's patterns, and the poses at which it seeks them."""
    names, patterns, masks, options = contents_of(locator)
    lines = [f"a locator that compares {options['features'] or 'pixels'}"]
    for name, pattern, mask in zip(names, patterns, masks, strict=True):
        lines.append(f"  {name}: {' x '.join(map(str, pattern.shape))} values")
        if not mask.all():
            lines[-1] += f", {float(mask.float().mean()):.0%} within its mask"
    angles = (f"{math.degrees(angle):.4g}" for angle in options["angle"] or (0, 0))
    scales = (f"{scale:.4g}" for scale in options["scale"] or (1, 1))
    lines.append(f"angle_deg {' to '.join(angles)}, scale {' to '.join(scales)}")
    if options["tilt"]:
        lines[-1] += f", tilt_deg up to {math.degrees(options['tilt']):.4g}"
    return "\n".join(lines)


def _estimator_summary(estimator: PoseEstimator) -> str:
    """A line on each mesh. Its size tells the units of the translations."""
    contents = estimator_contents_of(estimator)
    counts, radii = contents.labels.cpu().bincount().tolist(), contents.radii.tolist()
    lines = [f"a pose estimator with {sum(counts):,} views"]
    for name, count, radius in zip(contents.class_names, counts, radii, strict=True):
        lines.append(f"  {name}: {count:,} views; bounding radius {radius:.4g} in the mesh's units")
    return "\n".join(lines)


def _describe_ranges(manifold: Manifold) -> str:
    domain = manifold.domain
    if isinstance(domain, Rotations):
        return ", with a ".join(filter(None, ["all rotations", domain.extra_repr()]))
    pairs = zip(parameter_columns(manifold).items(), domain.bounds.items(), strict=True)
    return ", ".join(
        f"{column} {low * unit:.4g} to {high * unit:.4g}" + (" (log)" if name in domain.log else "")
        for (column, unit), (name, (low, high)) in pairs
    )
