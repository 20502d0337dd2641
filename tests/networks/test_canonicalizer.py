import copy
import io

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch import nn

import manitorch as mt
from tests.helpers import (
    AFFINE,
    SHIFTS,
    array,
    assert_close,
    blob,
    chirp,
    network,
    noisy,
    pattern_manifold,
    placed,
    randn,
)


def test_it_undoes_rotations_and_shifts_by_scipy():
    upright = array(blob(40, 40))
    poses = [(0, 0, 0), (90, 2, -1), (-140, -1.5, 0.7), (33, 0.3, 2.6), (180, 0, 0)]
    images = [ndimage.shift(ndimage.rotate(upright, a, reshape=False), (y, x)) for a, x, y in poses]
    manifold = mt.PatternManifold(blob(40, 40), shift_x=(-3, 3), shift_y=(-3, 3))
    layer = placed(mt.Canonicalizer(manifold))
    assert_close(layer(5 * np.stack(images)), 5 * np.stack([upright] * 5), 0.3)
    truth = [(np.radians(a), x, y) for a, x, y in poses]
    assert_close(manifold.domain.difference(layer.params(np.stack(images)), truth), 0, 0.02)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"angle": (-0.5, 0.5), "shift_x": (1, 1), "shift_y": (0, 0.3), "normalize": "none"},
        {"features": "edges"},
        {"scale": (0.7, 1.2), "center": "mass", "normalize": "zncc"},
        pytest.param(AFFINE, marks=pytest.mark.slow),
    ],
    ids=["rigid", "bounds", "edges", "scale", "affine"],
)
def test_it_comes_as_near_to_the_manifold_as_project(options):
    manifold = pattern_manifold(**options)
    signals = noisy(pattern_manifold(**(options | SHIFTS)), 12)[1]
    params = mt.Canonicalizer(manifold).params(signals)
    distances = (
        (manifold.prepare(manifold(params)) - manifold.prepare(signals)).flatten(1).norm(dim=1)
    )
    assert_close(distances, mt.project(manifold, signals).distance, 3e-3)
    assert_close(manifold.domain.wrap(params), params, 0)


def test_gradcheck_to_the_signals_the_pattern_and_the_features():
    features = network().double()
    values = [noisy(pattern_manifold().cpu().double(), 2)[1], blob().double(), features[1].weight]

    def outputs(amounts):
        signals, pattern, weight = (
            value.detach() + amount * randn(*value.shape)
            for value, amount in zip(values, amounts, strict=True)
        )
        weights = {"manifold.pattern": pattern}
        weights["manifold._normalizer.features.function.1.weight"] = weight
        return torch.func.functional_call(layer, weights, signals)[:, 10:13, 8]

    layer = mt.Canonicalizer(mt.PatternManifold(values[1], shift_x=(-2, 2), features=features))
    assert torch.autograd.gradcheck(outputs, torch.zeros(3).double().cpu().requires_grad_())


def test_its_gradient_is_near_the_implicit_one():
    manifold = pattern_manifold()
    signals = noisy(manifold, 8)[1].requires_grad_()
    ways = (
        mt.Canonicalizer(manifold).params(signals),
        mt.project(manifold, signals, differentiable=True).params,
    )
    unrolled, implicit = (torch.autograd.grad(p[:, 0].sum(), signals)[0].flatten(1) for p in ways)
    assert ((unrolled - implicit).norm(dim=1) < 0.35 * implicit.norm(dim=1)).all()


@pytest.mark.parametrize("wrap", [nn.Parameter, torch.clone])
def test_it_follows_a_pattern_that_has_changed(wrap):
    flipped = placed(blob().flip(0, 1))
    edited, loaded = (placed(mt.Canonicalizer(mt.PatternManifold(wrap(blob())))) for _ in range(2))
    edited.manifold.pattern.data.copy_(flipped)
    loaded.load_state_dict(edited.state_dict())
    assert list(loaded.state_dict()) == ["manifold.pattern"]
    if flipped.is_cpu:
        assert_close(torch.vmap(edited.params)(flipped[None, None]), 0, 1e-3)
    assert_close(edited.params(flipped[None]), 0, 1e-3)
    assert_close(loaded.params(flipped[None]), 0, 1e-3)


def test_it_behaves_as_other_modules_do():
    with torch.inference_mode():
        layer = mt.Canonicalizer(pattern_manifold())
    signals = noisy(layer.manifold, 3)[1]
    expected = layer(signals)
    file = io.BytesIO()
    torch.save(copy.deepcopy(layer).cpu(), file)
    file.seek(0)
    assert_close(torch.load(file, weights_only=False).double()(signals.cpu()), expected, 1e-3)
    with torch.autocast(signals.device.type, torch.bfloat16), torch.inference_mode():
        assert_close(layer(signals), expected, 1e-6)
    assert layer(signals[:0]).shape == (0, 24, 24)
    blank = torch.zeros_like(signals).requires_grad_()
    layer(blank).square().sum().backward()
    assert not layer(blank).any()
    assert not blank.grad.any()


def test_bad_input_is_refused():
    manifold = pattern_manifold()
    with pytest.raises(TypeError, match="must be a PatternManifold, not FunctionManifold"):
        mt.Canonicalizer(chirp())
    with pytest.raises(ValueError, match="steps must be at least 1"):
        mt.Canonicalizer(manifold, steps=0)
    layer = mt.Canonicalizer(manifold)
    with pytest.raises(ValueError, match="drop the channel axis"):
        layer(randn(2, 1, 24, 24))
    with pytest.raises(ValueError, match=r"signals\[0\] holds NaN"):
        layer(randn(2, 24, 24) / 0)
    manifold.to(torch.float32 if manifold.dtype == torch.float64 else torch.float64)
    with pytest.raises(ValueError, match=r"move the layer with \.to"):
        layer(randn(2, 24, 24))
