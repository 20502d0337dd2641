"""Affine and projective patterns, against matrices written out by hand and OpenCV's warps."""

import cv2
import numpy as np
import pytest
import torch
from kornia.geometry.transform import warp_perspective
from scipy import ndimage

import manitorch as mt
from benchmarks.poses import corner_errors, homographies
from manitorch.fitting.methods import METHODS
from manitorch.manifolds.base import model_of
from manitorch.search.coarse_to_fine import CoarseToFine, coarse_search
from tests.helpers import AFFINE, PROJECTIVE, SHIFTS, array, assert_close, blob, placed, seeded
from tests.photos import texture, warped_by_opencv

PATTERN, CANVAS = texture(1.5)[:24, :30].astype("f4"), (44, 48)

pytestmark = pytest.mark.filterwarnings("ignore:the pattern seems to have")


def manifold_of(pattern=PATTERN, canvas=CANVAS, **options):
    return placed(mt.PatternManifold(pattern, canvas, **(SHIFTS | options)))


def errors_of(manifold, queries, truth):
    found = array(manifold.matrices(mt.project(manifold, queries).params))
    return corner_errors(found, truth, manifold.pattern.shape, 24)


@pytest.mark.parametrize("ranges", [{}, {"shear": (-1, 1), "angle": None}, AFFINE, PROJECTIVE])
def test_matrices_are_those_of_the_manual(ranges):
    manifold = manifold_of(**ranges)
    params = manifold.domain.sample(5, seeded())
    poses = dict(zip(manifold.domain.names, array(params).T, strict=True))
    assert_close(manifold.matrices(params), homographies(poses, PATTERN.shape, CANVAS), 1e-4)


def test_the_new_parameters_follow_the_released_ones():
    released = ("angle", "shift_x", "shift_y", "scale")
    new = ("aspect", "shear", "perspective_x", "perspective_y")
    assert manifold_of(**PROJECTIVE).domain.names == released + new


@pytest.mark.parametrize("center", ["image", "mass"])
def test_opencv_and_kornia_draw_the_same_picture(center, implementation):
    # So strong a perspective puts the horizon on the canvas.
    ranges = PROJECTIVE | {"scale": (1, 1.2), "perspective": (-0.45, 0.45)}
    manifold = manifold_of(canvas=(80, 90), center=center, normalize="none", **ranges)
    params = manifold.domain.sample(12, seeded())
    matrices, renders = array(manifold.matrices(params)), manifold(params)
    assert_close(renders, [cv2.warpPerspective(PATTERN, m, (90, 80)) for m in matrices], 0.02)
    patterns = torch.from_numpy(array(PATTERN)).expand(12, 1, -1, -1)
    by_kornia = warp_perspective(patterns, torch.from_numpy(matrices), (80, 90))
    assert_close(renders, by_kornia[:, 0], 1e-4)
    assert_close(model_of(manifold).points(params), renders.flatten(1), 1e-4)


def test_matrices_are_differentiable():
    manifold = mt.PatternManifold(PATTERN, center="mass", **PROJECTIVE).double()
    params = manifold.domain.sample(2, seeded()).requires_grad_()
    assert torch.autograd.gradcheck(manifold.matrices, params)


def test_align_undoes_what_opencv_did():
    manifold = manifold_of(array(blob(44, 48)), **PROJECTIVE)
    params, _, queries = warped_by_opencv(manifold, 4)
    aligned = manifold.align(queries, params)  # interpolated twice, which flattens the peaks
    assert_close(aligned, manifold.pattern.expand(4, -1, -1), 0.1)


@pytest.mark.parametrize("ranges", [AFFINE, PROJECTIVE], ids=["affine", "projective"])
def test_project_recovers_poses_that_no_grid_covers(ranges, implementation):
    manifold = manifold_of(**ranges)
    _, truth, queries = warped_by_opencv(manifold, 6)
    assert errors_of(manifold, queries, truth).max() < 0.1
    assert isinstance(coarse_search(model_of(manifold)), CoarseToFine)


def test_project_takes_colour_a_mask_and_a_picture_that_fills_the_frame():
    pattern = np.stack([texture(2, 100, seed) for seed in range(3)])
    mask = np.arange(40) > 8
    manifold = manifold_of(pattern, (36, 40), mask=mask, normalize="zncc", **AFFINE)
    _, truth, queries = warped_by_opencv(manifold, 8)
    assert errors_of(manifold, np.where(mask, 3 * queries + 1, 50), truth).max() < 0.1


def test_project_restarts_where_several_starts_are_all_wrong(monkeypatch):
    manifold = manifold_of(**AFFINE)
    params, truth, queries = warped_by_opencv(manifold, 3)
    params[:, 0] -= np.sign(params[:, 0]) * np.pi
    rows = torch.arange(6, device=manifold.device) // 2
    monkeypatch.setattr(
        CoarseToFine, "starts", lambda *_: (placed(torch.tensor(params))[rows], rows)
    )
    assert errors_of(manifold, queries, truth).max() < 0.1


def test_project_follows_a_pattern_that_was_edited():
    manifold = manifold_of(**AFFINE)
    mt.project(manifold, warped_by_opencv(manifold, 1)[2])
    manifold.pattern.copy_(manifold.pattern.flip(0, 1))
    _, truth, queries = warped_by_opencv(manifold, 4)
    assert errors_of(manifold, queries, truth).max() < 0.1


@pytest.fixture(scope="module")
def two_patterns():
    patterns = [texture(2, 14, seed) for seed in (0, 1)]
    manifolds = [manifold_of(p, (24, 24), angle=(-1, 1), **PROJECTIVE) for p in patterns]
    _, truth, queries = zip(*(warped_by_opencv(m, 12) for m in manifolds), strict=True)
    return manifolds, np.concatenate(truth), np.concatenate(queries), [0] * 12 + [1] * 12


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_a_bank_that_classifies_and_registers(method, two_patterns):
    manifolds, truth, queries, labels = two_patterns
    options = {"max_iterations": 1} if method in ("mdsa", "dmd") else {}
    bank = mt.discretize(manifolds, 4, signals=queries, labels=labels, method=method, **options)
    found = bank.match(queries[::6], refine=True)
    assert found.label.tolist() == labels[::6]
    matrices = array(manifolds[0].matrices(found.params))
    assert corner_errors(matrices, truth[::6], (14, 14), 14).max() < 0.1


def test_learn_cleans_the_pattern_and_keeps_the_meaning_of_perspective(tmp_path):
    clean = ndimage.gaussian_filter(np.pad(PATTERN, 2), 1)
    params, _, queries = warped_by_opencv(manifold_of(clean, **PROJECTIVE), 20)
    noise = np.random.default_rng(0).normal(0, 0.03, clean.shape)
    given = manifold_of(clean + noise, **PROJECTIVE)
    mt.learn(given, 4, signals=queries).save(tmp_path / "bank")
    bank = mt.Bank.load(tmp_path / "bank")
    found = bank.match(queries, refine=True)
    assert found.distance.mean() < mt.project(given, queries).distance.mean().item() / 2
    assert_close(found.params[:, 3:], params[:, 3:], 0.02)
    assert len(mt.plot.cells(bank, queries).axes) == 6
