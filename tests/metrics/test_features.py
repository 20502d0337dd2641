"""``features=`` on every kind of manifold, against the definition of the distance."""

import copy
import json
import math

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from safetensors import safe_open
from scipy import ndimage
from torch import nn

import manitorch as mt
from tests.helpers import (
    PLACE,
    array,
    assert_close,
    blob,
    brute_force,
    chirp,
    network,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
    seeded,
    waves,
)


def posed_by_scipy(pattern, params):
    images = []
    centre = (np.array(pattern.shape) - 1) / 2
    for angle, x, y in array(params):
        cos, sin = math.cos(angle), math.sin(angle)
        matrix = np.array([[cos, sin], [-sin, cos]])
        offset = centre - matrix @ (centre + np.array([y, x]))
        images.append(ndimage.affine_transform(array(pattern), matrix, offset, order=1))
    return np.stack(images)


def gradient_magnitude(images):
    across, down = images.diff(dim=2)[:, 1:], images.diff(dim=1)[:, :, 1:]
    return (across.square() + down.square()).sqrt()


def assert_same_poses(manifold, found, expected, atol):
    assert_close(manifold.domain.difference(found, expected), 0, atol)


def test_distances_are_between_normalized_features_of_raw_signals():
    features = placed(network())
    manifold = pattern_manifold(features=features, normalize="zncc")
    bank = mt.discretize(manifold, 20, method="random")
    queries = placed(3 * randn(9, 24, 24))

    def by_hand(signals):
        rows = features(signals).flatten(1)
        return F.normalize(rows - rows.mean(1, keepdim=True))

    distances = brute_force(by_hand(queries), by_hand(manifold.render(bank.params)))
    found = bank.match(queries)
    assert found.index.tolist() == distances.argmin(1).tolist()
    assert_close(found.distance, distances.min(1))
    assert_close(bank(queries)[:, 0], -distances.min(1))
    assert_close(manifold.prepare(queries).flatten(1), by_hand(queries))


def test_known_poses_are_recovered_from_raw_queries():
    manifold = pattern_manifold(features=network())
    truth = manifold.domain.sample(30, seeded())
    queries = posed_by_scipy(blob(), truth)
    projection = mt.project(manifold, queries)
    assert_same_poses(manifold, projection.params, truth, 2e-3)
    assert_close(projection.signals, queries, 1e-3)
    bank = mt.discretize(manifold, 24, signals=queries)
    assert_same_poses(manifold, bank.match(queries, refine=True).params, truth, 2e-3)
    assert_same_poses(manifold, bank.match(manifold(truth), refine=True).params, truth, 2e-3)
    assert mt.evaluate(bank, queries).distances.max() < 1e-3
    assert bank.doubtful(placed(randn(3, 24, 24))).all()


def test_features_find_poses_where_pixels_cannot():
    truth = pattern_manifold().domain.sample(20, seeded())
    negatives = 1 - posed_by_scipy(blob(), truth)
    manifold = pattern_manifold(features=gradient_magnitude)
    assert_same_poses(manifold, mt.project(manifold, negatives).params, truth, 0.02)
    assert mt.project(pattern_manifold(), negatives).distance.min() > 1


@pytest.mark.parametrize(
    ("make", "features", "atol"),
    [
        (object_manifold, network, 0.02),
        (chirp, lambda: lambda signals: torch.fft.rfft(signals)[:, :20], 1e-3),
        (waves, lambda: lambda signals: torch.fft.fft(signals).abs(), 1e-3),
        (
            pattern_manifold,
            lambda: lambda images: torch.cdist(images, randn(6, 24).to(images)),
            1e-2,
        ),
    ],
    ids=["object", "complex features", "complex signals", "no forward mode"],
)
def test_every_kind_of_manifold_takes_features(make, features, atol):
    manifold = make(features=features())
    truth = manifold.domain.sample(6, seeded())
    start = manifold.domain.apply_step(truth, 0.02 * manifold.domain.side_lengths.expand_as(truth))
    found = mt.project(manifold, manifold(truth), init=start).params
    assert_close(manifold.domain.difference(found, truth) / manifold.domain.side_lengths, 0, atol)


def test_nothing_outside_the_mask_reaches_the_features():
    mask = torch.ones(24, 24, dtype=torch.bool)
    mask[:, :9] = False
    manifold = pattern_manifold(features=network(), mask=mask)
    signals = manifold(manifold.domain.sample(4, seeded()))
    spoiled = signals + placed(100 * randn(4, 24, 24) * ~mask)
    assert torch.equal(manifold.prepare(spoiled), manifold.prepare(signals))


def test_gradients_reach_the_module_and_the_signals():
    features = network().double()
    manifold = mt.PatternManifold(blob(8, 8).double(), features=features).cpu()
    bank = mt.discretize(manifold, 4, method="grid")
    signals = randn(2, 8, 8).double().requires_grad_()
    assert torch.autograd.gradcheck(bank, signals)
    mt.project(manifold, signals).distance.sum().backward()
    assert features[1].weight.grad.any()


def test_the_users_module_and_signals_are_left_as_they_were():
    features = nn.Sequential(nn.ReLU(inplace=True), network())
    manifold = mt.PatternManifold(array(blob()), features=features)  # float64, from NumPy
    signals = randn(2, 24, 24).double()
    mt.project(manifold, signals)
    assert features[1][1].weight.dtype == torch.float32
    assert torch.equal(signals, randn(2, 24, 24).double())


def test_learn_averages_images_and_its_bank_loads_with_the_given_manifold(tmp_path):
    truth = pattern_manifold().domain.sample(60, seeded())
    images = posed_by_scipy(blob(), truth)
    flawed = blob()
    flawed[14:17, 6:9] += 0.5
    given = placed(mt.PatternManifold(flawed, shift_x=(-2, 2), shift_y=(-2, 2), features=network()))
    bank = mt.learn(given, 8, signals=iter([images[:20], images[20:40]]))
    found = bank.match(images[40:], refine=True)
    assert found.distance.mean() < 0.3 * mt.project(given, images[40:]).distance.mean()

    path = tmp_path / "bank.safetensors"
    bank.save(path)
    mt.Bank.load(path).save(path)  # without its manifolds, it must lose nothing
    with safe_open(path, "np") as file:
        assert json.loads(file.metadata()["manitorch"])["version"] == 4
    with pytest.raises(ValueError, match=r"features.*Bank.load\(path, manifolds\)"):
        mt.Bank.load(path).match(images)
    loaded = mt.Bank.load(path, given, device=PLACE["device"])
    assert_close(loaded.match(images[40:], refine=True).params, found.params)
    for other in (pattern_manifold(), pattern_manifold(features=network(seed=1))):
        with pytest.raises(ValueError, match=r"differ in features|does not give"):
            mt.Bank.load(path, other, device=PLACE["device"])


def test_classes_must_share_their_features():
    features = network()
    same = [pattern_manifold(v, features=copy.deepcopy(features)) for v in (0, 2)]
    bank = mt.discretize(same, 8, method="random")
    assert bank.predict(same[1](bank.params[-1:])).tolist() == [1]
    for other in (network(seed=1), None):
        with pytest.raises(ValueError, match="differ in features"):
            mt.discretize([same[0], pattern_manifold(2, features=other)], 8)


def test_plots_show_signals_and_not_features():
    manifold = pattern_manifold(features=network())
    bank = mt.discretize(manifold, 4, method="grid")
    signals = manifold(bank.params)
    for figure in (mt.plot.templates(bank), mt.plot.matches(bank, signals, refine=True)):
        assert_close(figure.axes[0].images[0].get_array(), signals[0] / signals[0].max(), 1e-3)


@pytest.mark.parametrize(
    ("features", "error", "message"),
    [
        ("sobel", TypeError, "features must be a function"),
        (lambda images: (images, images), TypeError, "one tensor"),
        (lambda images: images.sum(0), ValueError, r"\(B, ...\) batch"),
        (lambda images: images.log(), ValueError, "features.*(NaN|infinite)|NaN.*features"),
        (nn.Conv2d(1, 2, 3), ValueError, "channel axis"),
        (nn.Dropout(), ValueError, "eval"),
        (
            nn.Sequential(nn.Unflatten(1, (1, -1)), nn.Flatten(), nn.BatchNorm1d(576)),
            ValueError,
            "eval",
        ),
    ],
)
def test_bad_features_are_named(features, error, message):
    with pytest.raises(error, match=message):
        mt.discretize(pattern_manifold(features=features), 2, method="grid")
