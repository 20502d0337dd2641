"""The kernels and their torch references, against SciPy and brute force."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from manitorch.scenes.alignment import refine_poses
from manitorch.scenes.overlap import Overlaps
from manitorch.stacks.levels import blur, levels_of, replace_hot_pixels
from manitorch.stacks.precision import noise_variance
from manitorch.stacks.reference import Reference
from tests.stacks.movies import clouds, film, motion


def test_hot_pixels_are_clamped_to_the_ranks_of_their_neighbours(implementation):
    planes = np.random.default_rng(0).standard_cauchy((2, 19, 37)).astype(np.float32)
    ring = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]])
    low, high = (ndimage.rank_filter(planes, k, footprint=ring, mode="mirror") for k in (1, 6))
    is_outlier = (planes > high + 3 * (high - low)) | (planes < low - 3 * (high - low))
    assert 20 < is_outlier.sum() < 200
    expected = np.where(is_outlier, planes.clip(low, high), planes)
    assert np.array_equal(replace_hot_pixels(torch.from_numpy(planes), 3.0), expected)


def test_the_blur_is_binomial(implementation):
    planes = np.random.default_rng(0).random((2, 9, 21), np.float32)
    expected = ndimage.convolve(planes, np.outer([1, 2, 1], [1, 2, 1])[None] / 16)[:, 1:-1, 1:-1]
    np.testing.assert_allclose(blur(torch.from_numpy(planes)), expected, atol=1e-6)


def test_the_noise_of_a_smooth_picture_is_measured():
    frame = ndimage.gaussian_filter(clouds(200), 3) + np.random.default_rng(1).normal(
        0, 0.05, (200, 200)
    )
    (level,) = levels_of(torch.from_numpy(frame)[None], 1)
    assert noise_variance(level) ** 0.5 * np.ptp(frame) == pytest.approx(0.05, rel=0.03)


@pytest.fixture(scope="module")
def half_overlapping():
    """A colour reference, its finest stage, two frames, and a pose near the truth in the second."""
    picture, size = np.stack([clouds(120, seed) for seed in range(2)]), (40, 56)
    frames = torch.from_numpy(film(picture, [np.eye(3), motion(size, 21, -7, 10)], size))
    reference = Reference(frames[0], "projective", frames.device)
    pose = reference.identity + torch.tensor([21.4, -6.7, 0.18, 0.01, 0, 0, 0.01, 0])
    return reference.space, reference._finishing[-1], levels_of(frames, 1)[0], pose[None]


def test_the_equations_are_those_of_least_squares_over_the_overlap(half_overlapping):
    space, (_, samples, _), level, pose = half_overlapping
    matrix = space.matrices(pose)
    x, y = space.warp.transform(matrix, samples.points)[0].double().numpy() - 1
    weights = np.min([x, y, 53 - x, 37 - y], axis=0).clip(0, 1) * samples.weights.numpy()
    assert 0.3 < weights.sum() < 0.6
    window = [ndimage.map_coordinates(plane, [y, x], order=1) for plane in level.planes[1].numpy()]
    roots = np.tile(np.sqrt(weights), 2)[:, None]
    columns = np.concatenate([[window], samples.basis]).reshape(10, -1).T * roots
    offsets = np.eye(len(columns) // samples.tile_size).repeat(samples.tile_size, axis=0) * roots
    columns -= offsets @ np.linalg.lstsq(offsets, columns, rcond=None)[0]
    window = columns[:, 0] / np.linalg.norm(columns[:, 0])
    pattern, *derivatives = columns[:, 1:].T / np.linalg.norm(columns[:, 1])
    derivatives -= np.outer(derivatives @ pattern, pattern)

    overlaps = Overlaps(level, space.warp, samples, torch.tensor([1]))
    products, hessians = overlaps.products_and_hessians(matrix)
    np.testing.assert_allclose(products[0], [window @ pattern, *derivatives @ window], atol=1e-4)
    np.testing.assert_allclose(hessians[0], derivatives @ derivatives.T, atol=1e-3)
    tile_scores, overlap = overlaps.tile_scores(matrix)
    assert float(tile_scores.sum()) == pytest.approx(window @ pattern, abs=1e-5)
    assert float(overlap) == pytest.approx(weights.sum(), abs=1e-5)


@pytest.mark.parametrize("iterations", [1, 3])
def test_the_kernel_takes_the_steps_of_its_reference(half_overlapping, iterations):
    space, (_, samples, settings), level, pose = half_overlapping
    settings = settings._replace(iterations=iterations, tolerance=0.0)
    poses = torch.cat([pose, pose + 500 * torch.eye(8)[0]])  # the second has no overlap
    arguments = level, space, samples, poses, settings, torch.tensor([1, 0])
    found, expected = refine_poses(*arguments), refine_poses.__wrapped__(*arguments)
    assert (found[0][0] - pose).abs().max() > 0.2
    assert found[1][1] == 0
    torch.testing.assert_close(found, expected, atol=2e-3, rtol=0)
