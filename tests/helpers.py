"""Small manifolds and comparisons. ``PLACE`` follows pytest's ``--device`` and ``--dtype``."""

import math
from pathlib import Path

import numpy as np
import torch
import trimesh
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation

import manitorch as mt
from manitorch.fitting.classification.distance_table import DistanceTable
from manitorch.fitting.classification.signals import LabelledSignals
from manitorch.fitting.ranks import Ranks
from manitorch.manifolds.base import model_of

ROOT = Path(__file__).parent.parent
PLACE = {}
SHIFTS = {"shift_x": (-2, 2), "shift_y": (-2, 2)}
AFFINE = {"scale": (0.8, 1.25), "aspect": (0.75, 1.33), "shear": (-0.3, 0.3)}
PROJECTIVE = AFFINE | {"perspective": (-0.2, 0.2)}


def placed(item):
    return item.to(**PLACE)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def randn(*shape, seed=0):
    return torch.randn(*shape, generator=seeded(seed), device="cpu")


def array(values):
    if isinstance(values, torch.Tensor):
        values = values.detach().cpu().resolve_conj().numpy()
    return np.asarray(values, dtype=np.complex128 if np.iscomplexobj(values) else np.float64)


def assert_close(found, expected, atol=1e-5, rtol=0):
    np.testing.assert_allclose(array(found), array(expected), atol=atol, rtol=rtol, equal_nan=False)


def blob(height=24, width=24, variant=0):
    """A smooth pattern without symmetry that is zero near its border."""
    y, x = np.meshgrid(np.linspace(-1, 1, height), np.linspace(-1, 1, width), indexing="ij")
    spots = [(-0.3, 0, 0.16, 1), (0.05, 0.02, 0.12, 0.8), (0.3, 0.2 - 0.2 * variant, 0.1, 0.9)]
    image = sum(a * np.exp(-((x - u) ** 2 + (y - v) ** 2) / (2 * s * s)) for u, v, s, a in spots)
    return torch.from_numpy(np.maximum(image - 0.01, 0)).float()


def pattern_manifold(variant=0, **options):
    return placed(mt.PatternManifold(blob(variant=variant), **(SHIFTS | options)))


def network(seed=0):
    """A small convolutional feature extractor for grey images, with biases and a nonlinearity."""
    layers = [torch.nn.Conv2d(1, 4, 3), torch.nn.Tanh(), torch.nn.Conv2d(4, 3, 3, stride=2)]
    module = torch.nn.Sequential(torch.nn.Unflatten(1, (1, -1)), *layers).cpu()
    for number, parameter in enumerate(module.parameters()):
        size = 0.3 if parameter.ndim > 1 else 0.02
        parameter.data = size * randn(*parameter.shape, seed=10 * seed + number)
    return module


def toy_mesh():
    """Three boxes that hide parts of each other, without symmetry."""
    parts = [
        ((3, 0.8, 0.6), (0, 0, 0)),
        ((0.6, 1.8, 0.5), (1, 0.8, 0.3)),
        ((0.7,) * 3, (-1, -0.4, 0.6)),
    ]
    return trimesh.util.concatenate(
        [trimesh.creation.box(e).apply_translation(t) for e, t in parts]
    )


def object_manifold(**options):
    return placed(mt.ObjectManifold(**{"mesh": toy_mesh(), "size": (24, 24), **options}))


def on_circle(angles):
    return torch.cat([angles.cos(), angles.sin()], dim=1)


def circle():
    domain = mt.Domain({"angle": (-math.pi, math.pi)}, periodic=["angle"])
    return placed(mt.FunctionManifold(on_circle, domain))


def chirp_signals(params):
    time = torch.linspace(0, 0.01, 256, device=params.device, dtype=params.dtype)
    frequency, rate, decay = params.T[..., None]
    return (math.tau * (frequency * time + rate * time**2 / 2)).sin() * (-time / decay).exp()


def chirp(**options):
    domain = mt.Domain({"frequency": (500, 900), "rate": (1e4, 9e4), "decay": (4e-3, 2e-2)})
    return placed(mt.FunctionManifold(chirp_signals, domain, **options))


def decays(**options):
    """A rise and a faster fall: logarithmic axes under a constraint."""

    def signals(params):
        time = torch.logspace(-2.5, 1, 48, device=params.device, dtype=params.dtype)
        return torch.cat([1 - 2 * (-time / params[:, :1]).exp(), (-time / params[:, 1:]).exp()], 1)

    bounds = {"slow": (0.1, 4), "fast": (0.01, 2)}
    domain = mt.Domain(bounds, log=bounds, where=lambda p: p[:, 1] < p[:, 0])
    return placed(mt.FunctionManifold(signals, domain, **options))


def waves(shift=0, **options):
    """Complex tones that fade."""

    def signals(params):
        time = torch.linspace(0, 1, 128, device=params.device, dtype=params.dtype)
        return 3 * torch.complex(-time / params[:, 1:], time * (params[:, :1] + shift * time)).exp()

    domain = mt.Domain({"rate": (10, 60), "fade": (0.1, 2)}, log=["fade"])
    return placed(mt.FunctionManifold(signals, domain, **options))


def crystal(symmetry="C1", tilt=0, sharpness=12, **options):
    """How well some directions line up with the equivalents of two axes, under all rotations."""
    group = Rotation.create_group(symmetry)
    domain, own = mt.Rotations(group.as_matrix()), ([0.6, tilt, 0.8], [0.2, 0.9, 0.4])
    axes = torch.cat([torch.tensor(group.apply(axis)) for axis in own]).float()
    weights = torch.tensor([1, 0.5]).repeat_interleave(len(group))[:, None]
    rays = torch.nn.functional.normalize(randn(3, 120), dim=0)

    def signals(params):
        cosines = axes.to(params) @ domain.matrices(params).mT @ rays.to(params)
        return (weights.to(params) * (sharpness * (cosines - 1)).exp()).sum(1)

    return placed(mt.FunctionManifold(signals, domain, **options))


def line(height, low=-10, high=10):
    """The points ``(t, height)`` of the plane, unnormalized: geometry to check by hand."""

    def points(t):
        return torch.cat([t, torch.full_like(t, height)], dim=1)

    return placed(mt.FunctionManifold(points, mt.Domain({"t": (low, high)}), normalize="none"))


def noisy(manifold, count, noise=0.01, seed=0):
    """Parameters, and their signals with noise."""
    params = manifold.domain.sample(count, seeded(seed))
    signals = manifold(params)
    return params, signals + noise * randn(*signals.shape, seed=seed).to(signals)


def two_classes(count=120, seed=0):
    manifolds = {"up": pattern_manifold(0), "down": pattern_manifold(2)}
    signals = [noisy(m, count, seed=seed + 7 * i)[1] for i, m in enumerate(manifolds.values())]
    return manifolds, torch.cat(signals), torch.arange(2).repeat_interleave(count)


def brute_force(queries, templates):
    """All distances, by SciPy in float64."""
    return cdist(
        array(queries).reshape(len(queries), -1), array(templates).reshape(len(templates), -1)
    )


def table_of(manifolds, places, signals, labels):
    """A table for manifolds of one parameter."""
    rows, labels = placed(torch.as_tensor(signals)), torch.as_tensor(labels, device=PLACE["device"])
    params = [placed(torch.tensor(own))[:, None] for own in places]
    return DistanceTable(
        LabelledSignals([model_of(m) for m in manifolds], rows, labels, Ranks()), params
    )
