"""The parts of the search: the kernel against its reference, and both against plain sums."""

import pytest
import torch

from manitorch.bank import matcher_of
from manitorch.manifolds.pinhole import views_at
from manitorch.objects import descriptors
from manitorch.objects.candidates import Candidates, nearest_templates
from manitorch.objects.comparison import SETTINGS, Targets, normal_equations
from manitorch.objects.crops import HALF_WIDTH_IN_RADII, cameras_toward, crop, moments
from manitorch.objects.poses import to_params
from manitorch.render.pinhole import image_coordinates
from tests.helpers import assert_close, randn
from tests.objects import scenes
from tests.objects.scenes import INTRINSICS, nearby_poses, pair, photograph, place


def cropped(image, masks, dtype=torch.float32):
    camera, masks = torch.from_numpy(INTRINSICS).to(dtype), torch.from_numpy(masks)
    cameras = cameras_toward(masks, camera.inverse())
    return cameras, crop(torch.from_numpy(image).to(dtype), masks, camera, cameras)


def test_a_crop_is_centred_and_scaled_by_its_mask_far_off_the_axis():
    mask = cropped(*photograph(place("bracket", 3, (200, 38), 3)))[1].mask[:, 0]
    pixels = image_coordinates(mask.shape[-1], mask)
    centroids, covariances = moments(mask, pixels, pixels)
    assert_close(centroids, [[0, 0]], 0.03)
    assert_close(covariances[0].trace().sqrt(), 1 / HALF_WIDTH_IN_RADII, 0.01)


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
def test_the_kernel_gives_the_references_equations(dtype):
    estimator, (objects, image, masks) = scenes.estimator().to(dtype), pair()
    cameras, crops = cropped(image, masks, dtype)
    start = nearby_poses(objects, None)
    start = type(start)(
        *(torch.from_numpy(x).to(dtype) for x in (start.rotation, start.translation)), 0, 0
    )
    rows = torch.arange(12) % 2
    params = to_params(start, cameras, estimator._spheres())[rows] + 0.2 * randn(12, 6).to(dtype)
    params[-1, 3] = 5  # outside the crop
    params[-2, 5] = 3  # past all its borders
    views, meshes = views_at(params, rows, cameras.half_widths[rows]), estimator._levels[0]
    targets = Targets.of(crops.resized(33), torch.tensor([[True]]))
    arguments = (*meshes.rasterize(views, 33), meshes.attributes, views, targets, rows, SETTINGS)
    expected = normal_equations.__wrapped__(*arguments)
    assert expected[:10, 1:, 1:].diagonal(dim1=1, dim2=2).min() > 0.01
    assert_close(normal_equations(*arguments), expected, 2e-4, 2e-3)

    # The kernel works within each view's box, so these boxes cross every border by every amount.
    rows = torch.arange(200) % 2
    params = randn(200, 6, seed=1).to(dtype)
    params[:, 3:5] *= 0.7
    params[:, 5] = torch.linspace(0.03, 1.5, 200)
    views = views_at(params, rows, cameras.half_widths[rows])
    arguments = (*meshes.rasterize(views, 33), meshes.attributes, views, targets, rows, SETTINGS)
    assert_close(normal_equations(*arguments), normal_equations.__wrapped__(*arguments), 2e-4, 2e-3)


def test_the_bank_finds_the_least_inner_products_of_the_descriptors():
    estimator, crops = scenes.estimator(), cropped(*pair()[1:])[1]
    bank, framings = estimator._bank, estimator._framings[:3]
    found = nearest_templates(matcher_of(bank), estimator._embedding, framings, crops, [0, 1])
    views = descriptors.describe(bank.manifolds[1].render(bank.params[bank.labels == 1]))
    costs = 1 + descriptors.make_queries(crops, framings)[1] @ views.T
    assert_close(found.costs[1].view(3, -1), costs.sort().values[:, :16], 0.03)
    assert (found.labels == torch.tensor([[0], [1]])).all()


def test_pruning_puts_near_duplicates_of_one_class_last():
    params = torch.zeros(1, 4, 6)
    params[0, :, 0] = torch.tensor([0.0, 0.1, 1.0, 0.05])
    candidates = Candidates(params, torch.tensor([[0, 0, 0, 1]]), torch.tensor([[2.0, 1, 4, 3]]))
    assert candidates.best(4, min_angle=0.2).costs.tolist() == [[1, 3, 4, 2]]
