"""Projection on repeating signals. No result may fit worse than the pose that made its signal."""

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from tests.helpers import array, assert_close, noisy, placed, randn, seeded

Y, X = np.mgrid[:56, :56]
GRAIN = array(randn(56, 56))


def brick_wall():
    along = X + 5 * (Y // 5 % 2)
    return np.where((Y % 5 == 0) | (along % 10 == 0), 0.9, 0.4 + 0.02 * GRAIN[Y // 5, along // 10])


def checkerboard():
    return 0.1 + 0.8 * ((X // 4 + Y // 4) % 2) + 0.02 * GRAIN


def grating():
    return 0.5 + 0.4 * np.sin(1.2 * X) + 0.1 * ndimage.gaussian_filter(GRAIN, 1)


def windows(texture, angle=None, reach=10, **options):
    """The texture, seen through a window of 20 x 20 pixels."""
    shifts = {"shift_x": (-reach, reach), "shift_y": (-reach, reach)}
    options = {"mask": torch.ones(20, 20), "angle": angle, **shifts, **options}
    return placed(mt.PatternManifold(texture.astype(np.float32), (20, 20), **options))


def crops(manifold, texture, count=30):
    """Poses, and the windows that SciPy cuts at them."""
    poses = manifold.domain.sample(count, seeded(4))
    images = [ndimage.shift(texture, (y, x), order=1)[18:38, 18:38] for x, y in array(poses)]
    return poses, np.stack(images)


def fits_worse(manifold, poses, signals, distances):
    true_distances = (manifold.prepare(signals) - manifold(poses)).flatten(1).norm(dim=1)
    return distances > 1.002 * true_distances + 1e-3


def bursts(frequency):
    """An echo with an unknown delay. Each cycle of its carrier is a basin."""

    def signals(delay):
        time = torch.linspace(0, 1, 200, device=delay.device, dtype=delay.dtype) - delay
        return (-((4 * time) ** 2)).exp() * (frequency * time).cos()

    return placed(mt.FunctionManifold(signals, mt.Domain({"delay": (0, 1)})))


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize(
    ("texture", "normalize"), [(brick_wall, "l2"), (checkerboard, "zncc"), (grating, "none")]
)
def test_crops_of_a_repeating_texture_are_found(texture, normalize):
    manifold = windows(texture(), normalize=normalize)
    poses, images = crops(manifold, texture())
    found = mt.project(manifold, images)
    assert_close(found.params, poses, 0.02)
    assert found.converged.all()


def test_fixed_parameters_do_not_hinder_restarts():
    manifold = windows(checkerboard(), angle=(0, 0), scale=(1, 1))
    shifts, images = crops(windows(checkerboard()), checkerboard())
    assert_close(mt.project(manifold, images).params[:, 1:3], shifts, 0.02)


def test_gradient_descent_finds_them_too():
    manifold = windows(checkerboard())
    poses, images = crops(manifold, checkerboard(), 10)
    assert_close(mt.project(manifold, images, method="gradient").params, poses, 0.05)


def test_noisy_rotated_views_of_a_texture_are_found():
    manifold = windows(checkerboard(), angle=(-np.pi, np.pi), reach=4)
    poses, signals = noisy(manifold, 20, noise=0.003)
    found = mt.project(manifold, signals)
    assert not fits_worse(manifold, poses, signals, found.distance).any()
    assert found.converged.all()


@pytest.mark.parametrize("size", [16, 2000])
def test_a_bank_of_any_density_refines_to_the_right_period(size):
    manifold = windows(checkerboard())
    poses, images = crops(manifold, checkerboard())
    bank = mt.discretize(manifold, size, method="grid")
    assert_close(bank.match(images, refine=True).params, poses, 0.02)
    assert_close(mt.evaluate(bank, images).distances, 0, 1e-3)


def test_the_right_cycle_of_a_carrier_is_found():
    manifold = bursts(500)
    poses, signals = noisy(manifold, 50, noise=0)
    found = mt.project(manifold, signals)
    assert_close(found.params, poses, 1e-4)
    assert found.converged.all()


def test_a_dense_dictionary_refines_to_the_right_cycle():
    manifold = bursts(500)
    poses, signals = noisy(manifold, 50, noise=0)
    bank = mt.discretize(manifold, 1000, method="grid")
    assert_close(bank.match(signals, refine=True).params, poses, 1e-4)


def test_among_too_many_basins_a_miss_has_not_converged():
    def helix(params):
        return torch.cat([(2000 * params).sin(), (2000 * params).cos(), params], dim=1)

    manifold = placed(mt.FunctionManifold(helix, mt.Domain({"a": (0, 1), "b": (0, 1)})))
    poses, signals = noisy(manifold, 10, noise=0)
    found = mt.project(manifold, signals)
    is_missed = fits_worse(manifold, poses, signals, found.distance)
    assert is_missed.any()
    assert not found.converged[is_missed].any()


@pytest.mark.parametrize(
    ("size", "center", "angle"),
    [((24, 24), "image", None), ((25, 22), "mass", None), ((24, 24), "image", (0, 0))],
)
def test_a_sharp_pattern_does_not_stop_short_at_a_whole_pixel(size, center, angle):
    pattern = torch.zeros(24, 24)
    pattern[5:19, 8:11] = pattern[16:19, 8:17] = 1
    shifts = {"shift_x": (-3, 3), "shift_y": (-3, 3)}
    manifold = placed(mt.PatternManifold(pattern, size, angle=angle, center=center, **shifts))
    poses, signals = noisy(manifold, 200, noise=0.01)
    assert not fits_worse(manifold, poses, signals, mt.project(manifold, signals).distance).any()
