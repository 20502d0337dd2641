"""Warps against closed forms, and new kinds of warp through the whole package."""

import math

import cv2
import numpy as np
import pytest
import torch
from scipy.linalg import expm

import manitorch as mt
from manitorch.geometry.warps import Similarity, Warp
from manitorch.kernels.matrices import fill_jets, warp_table
from manitorch.manifolds.pattern import WarpedPattern
from tests.helpers import array, assert_close, blob, placed, randn, seeded


class Shear(Warp):
    generators = {"shear": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}  # noqa: RUF012


class Projective(Warp):
    generators = {  # noqa: RUF012
        **Similarity.generators,
        "aspect": [[0.5, 0, 0], [0, -0.5, 0], [0, 0, 0]],
        "tilt": [[0, 0, 0], [0, 0, 0], [1 / 16, 0, 0]],
    }


NAMES = ("angle", "tilt", "shift_x", "aspect", "scale", "shift_y")  # not the factors' order
BOUNDS = [(-1, 1), (-0.3, 0.3), (-2, 2), (0.8, 1.25), (0.7, 1.2), (-2, 2)]
DOMAIN = dict(zip(NAMES, BOUNDS, strict=True))


def random_params(count):
    return mt.Domain(DOMAIN).cpu().double().sample(count, seeded())


def by_scipy(params):
    values = dict(zip(NAMES, array(params), strict=True))
    matrix = np.eye(3)
    for name, generator in Projective.generators.items():
        value = math.log(values[name]) if name in ("scale", "aspect") else values[name]
        matrix = matrix @ expm(value * np.array(generator))
    return matrix


def test_a_similarity_is_opencvs_rotation_matrix_with_a_shift():
    params = placed(torch.tensor([[0.7, 3, -2, 1.5]]))
    matrix = placed(Similarity(["angle", "shift_x", "shift_y", "scale"])).matrices(params)[0]
    expected = cv2.getRotationMatrix2D((0, 0), math.degrees(0.7), 1.5)
    expected[:, 2] = 3, -2
    assert_close(matrix, [*expected, [0, 0, 1]])


def test_matrices_inverses_and_products_equal_matrix_exponentials():
    warp, params = Projective(NAMES).double(), random_params(6)
    expected = np.stack([by_scipy(row) for row in params])
    assert_close(warp.matrices(params), expected, 1e-12)
    assert_close(warp.inverses(params), np.linalg.inv(expected), 1e-12)
    relative = warp.relative(params[:3], params[3:])
    assert_close(relative, expected[3:] @ np.linalg.inv(expected[:3]), 1e-12)
    assert_close(warp.matrices(warp.identity[None])[0], np.eye(3), 0)
    assert_close(warp.scales(params), params[:, NAMES.index("scale")], 1e-12)


@pytest.mark.parametrize("inverse", [False, True])
def test_derivatives_equal_finite_differences_in_torch_and_in_the_kernel(inverse):
    warp, params = Projective(NAMES).double(), random_params(1)
    function = (lambda p: np.linalg.inv(by_scipy(p))) if inverse else by_scipy
    steps = 1e-6 * torch.eye(len(NAMES), device="cpu").double()
    differences = [(function(params[0] + s) - function(params[0] - s)) / 2e-6 for s in steps]
    expected = [function(params[0]), *differences]
    assert_close(warp.jets(params, inverse)[0], expected, 1e-7)
    by_kernel = np.empty((1 + len(NAMES), 3, 3))
    fill_jets(warp_table(warp, inverse), array(params[0]), by_kernel)
    assert_close(by_kernel, expected, 1e-7)


def test_a_generator_without_a_closed_form_is_refused():
    class Spiral(Warp):
        generators = {"spiral": [[1, 1, 0], [-1, 1, 0], [0, 0, 0]]}  # noqa: RUF012

    with pytest.raises(ValueError, match="not a rotation, nilpotent or diagonal"):
        Spiral(["spiral"])


def sheared(image, shear):
    """By OpenCV, about the centre."""
    height, width = image.shape
    matrix = np.array([[1, shear, -shear * (height - 1) / 2], [0, 1, 0]])
    return cv2.warpAffine(array(image), matrix, (width, height))


@pytest.mark.usefixtures("implementation")
def test_a_new_warp_renders_projects_aligns_and_learns():
    truth = blob(40, 40)
    shears = np.linspace(-0.5, 0.5, 41)
    images = np.stack([sheared(truth, shear) for shear in shears])
    domain = mt.Domain({"shear": (-0.6, 0.6)})
    manifold = placed(WarpedPattern(truth, Shear, domain))
    manifold.check()
    params = placed(torch.tensor(shears)[:, None].float())
    assert_close(manifold.render(params), images, 0.01)  # OpenCV rounds positions to 1/32 px
    assert_close(mt.project(manifold, images).params, params, 5e-3)
    restored = [sheared(image, -shear) for image, shear in zip(images, shears, strict=True)]
    assert_close(manifold.align(images, params), restored, 0.01)

    noisy = placed(WarpedPattern(truth + 0.1 * randn(40, 40).abs(), Shear, domain))
    bank = mt.learn(noisy, 8, signals=images[::2])
    found = bank.match(images[1::2], refine=True)
    assert found.distance.mean() < 0.03 < 0.3 < mt.project(noisy, images[1::2]).distance.mean()
    assert_close(found.params, params[1::2], 0.05)


@pytest.mark.usefixtures("implementation")
def test_a_projective_warp_draws_what_opencv_does_and_its_poses_are_found():
    pattern = blob(48, 48) + blob(48, 48, variant=2).T
    manifold = placed(WarpedPattern(pattern, Projective, mt.Domain(DOMAIN | {"scale": (1, 1.2)})))
    params = manifold.domain.sample(8, seeded())
    centring = np.array([[1, 0, 23.5], [0, 1, 23.5], [0, 0, 1]])
    homographies = [centring @ by_scipy(row) @ np.linalg.inv(centring) for row in params]
    images = np.stack([cv2.warpPerspective(array(pattern), h, (48, 48)) for h in homographies])
    assert_close(manifold.render(params), images, 0.02)
    starts = params + 0.03 * manifold.domain.width
    assert_close(mt.project(manifold, manifold(params), init=starts).params, params, 2e-3)
