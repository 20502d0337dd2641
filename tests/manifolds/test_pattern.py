import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from manitorch.render.pattern import PatternRenderer
from tests.helpers import array, assert_close, blob, pattern_manifold, placed, randn, seeded


def test_a_positive_angle_rotates_counter_clockwise_and_shifts_go_right_and_down():
    manifold, pattern = pattern_manifold(normalize="none"), array(blob())
    assert_close(manifold([[math.pi / 2, 0, 0]])[0], np.rot90(pattern))
    assert_close(manifold([[0, 2, 1]])[0], np.roll(pattern, (1, 2), (0, 1)))


def test_equals_scipy_on_a_canvas_of_another_shape():
    ranges = {"shift_x": (-3, 3), "shift_y": (-3, 3), "scale": (1, 1.4), "center": "mass"}
    pattern = blob(20, 26)
    manifold = placed(mt.PatternManifold(pattern, (31, 36), normalize="none", **ranges))
    params = manifold.domain.sample(5, seeded())
    for (angle, x, y, scale), found in zip(array(params), manifold(params), strict=True):
        cos, sin = math.cos(angle), math.sin(angle)
        matrix = np.array([[cos, sin], [-sin, cos]]) / scale
        offset = ndimage.center_of_mass(array(pattern)) - matrix @ [15 + y, 17.5 + x]
        expected = ndimage.affine_transform(array(pattern), matrix, offset, (31, 36), order=1)
        assert_close(found, expected, 1e-4)


@pytest.mark.parametrize("scale", [0.25, 0.37, 0.45])
def test_shrunk_stripes_turn_grey_and_do_not_alias(scale):
    stripes = (torch.arange(64) % 2).float().expand(64, 64)
    manifold = placed(mt.PatternManifold(stripes, (9, 9), scale=(0.2, 1), normalize="none"))
    assert_close(manifold([[0.2, scale]]), 0.5, 0.02)


@pytest.mark.parametrize("center", ["image", "mass"])
def test_gradients_reach_the_parameters_and_the_pattern(center):
    def signals(pattern, params):
        ranges = {"shift_x": (-1, 1), "scale": (0.7, 1.2), "center": center}
        return mt.PatternManifold(pattern, **ranges)(params)

    pattern = (randn(5, 6).abs().double() + 0.1).requires_grad_()
    params = torch.tensor([[0.31, 0.23, 0.83]], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(signals, (pattern, params))


def test_the_jacobian_equals_autograd():
    manifold = pattern_manifold(scale=(0.6, 1.3), normalize="zncc").double()
    params = manifold.domain.sample(1, seeded())
    expected = torch.autograd.functional.jacobian(manifold, params)[0, :, :, 0].permute(2, 0, 1)
    assert_close(manifold.jacobian(params)[0], expected, 1e-7)


def test_only_a_full_circle_is_periodic():
    assert pattern_manifold().domain.periodic == ("angle",)
    assert pattern_manifold(angle=(-1, 1)).domain.periodic == ()
    assert pattern_manifold(angle=None, scale=(1, 2)).domain.names == (
        "shift_x",
        "shift_y",
        "scale",
    )


@pytest.mark.parametrize(
    ("pattern", "options", "message"),
    [
        (torch.zeros(8, 8), {}, "blank"),
        (torch.full((8, 8), torch.nan), {}, "pattern.*NaN"),
        (torch.ones(8), {}, r"\(H, W\)"),
        (torch.ones(20, 20, 3), {}, "colours last"),
        (blob(), {"shift_x": (3, -3)}, "shift_x"),
        (blob(), {"angle": (-180, 180)}, "radians"),
        (blob(), {"scale": (0, 1)}, "scale"),
        (blob(), {"aspect": (0, 1)}, "aspect.*above 0"),
        (blob(), {"shear": (-20, 20)}, "shear.*degrees"),
        (blob(), {"perspective": (0.2, -0.2)}, "'perspective'"),
        (blob(), {"perspective": (-0.6, 0.6)}, "horizon.*below 0.5"),
        (blob(), {"size": (0, 5)}, "size"),
        (blob(), {"center": "middle"}, "center"),
        (blob(), {"normalize": "l1"}, "normalize"),
    ],
)
def test_bad_arguments_are_named(pattern, options, message):
    with pytest.raises(ValueError, match=message):
        mt.PatternManifold(pattern, **options)


def test_a_nonzero_background_warns_but_a_texture_does_not():
    with pytest.warns(UserWarning, match="light background"):
        mt.PatternManifold(0.8 - 0.6 * blob())
    mt.PatternManifold(torch.rand(24, 24, generator=seeded()))
    with pytest.warns(UserWarning, match="not zero.*background='auto'"):
        mt.PatternManifold(690 + 400 * blob())
    mt.PatternManifold(0.02 + blob())


@pytest.mark.parametrize("scale", [(1, 1.2), (0.99, 1.2), (0.5, 1)])
def test_every_range_of_scales_is_projected_by_the_kernel_alone(scale, monkeypatch):
    manifold = mt.PatternManifold(blob(), scale=scale).cpu()
    truth = manifold.domain.sample(10, seeded())
    signals = manifold(truth)
    mt.project(manifold, signals[:1])  # builds the grid, from a few tangents in torch
    for name in ("render", "jets"):
        monkeypatch.delattr(PatternRenderer, name)
    assert_close(mt.project(manifold, signals).params, truth, 1e-3)
