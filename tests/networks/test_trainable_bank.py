import copy

import pytest
import torch
import torch.nn.functional as F
from torch import nn

import manitorch as mt
from tests.helpers import (
    SHIFTS,
    array,
    assert_close,
    blob,
    brute_force,
    chirp,
    network,
    noisy,
    pattern_manifold,
    placed,
    randn,
    two_classes,
    waves,
)


@pytest.fixture
def trained():
    """A bank that has learned to swap its two classes, with the signals and their new labels."""
    manifolds, signals, labels = two_classes(60)
    labels = 1 - labels.to(signals.device)
    bank = mt.discretize(manifolds, 24, method="random")
    bank.match(signals)  # builds the indexes, which must not survive
    assert bank.trainable() is bank
    optimizer = torch.optim.Adam(bank.parameters(), lr=0.01, fused=signals.is_cpu)
    for _ in range(60):
        optimizer.zero_grad()
        F.cross_entropy(30 * bank(signals), labels).backward()
        optimizer.step()
    return bank, signals, labels


def test_matching_follows_the_trained_templates(trained):
    bank, signals, labels = trained
    assert (bank.predict(signals) == labels).float().mean() > 0.95
    assert (bank.predict(signals, refine=True) == bank.predict(signals)).all()
    for _ in range(2):
        distances = brute_force(bank.manifolds[0].prepare(signals), bank.templates)
        found = bank.match(signals)
        assert found.index.tolist() == distances.argmin(1).tolist()
        assert_close(found.distance, distances.min(1))
        assert_close(bank(signals), -distances.reshape(-1, 2, 12).min(2))
        bank.templates.data.copy_(3 * bank.templates.data.flip(0))
    assert mt.evaluate(bank, signals).mean > 2
    assert mt.plot.templates(bank).axes
    assert mt.plot.matches(bank, signals[:2]).axes


def test_saving_follows_the_trained_templates(trained, tmp_path):
    bank, signals, _ = trained
    points = torch.cat([m(p) for m, p in zip(bank.manifolds, bank.params.split(12), strict=True)])
    offsets = brute_force(bank.templates, points).diagonal()
    assert offsets.max() > 0.5
    bank.save(tmp_path / "bank")
    loaded = mt.Bank.load(tmp_path / "bank", bank.manifolds, device=signals.device)
    assert not list(loaded.parameters())
    fresh = mt.discretize(two_classes(1)[0], 24, method="random").trainable()
    fresh.load_state_dict(bank.state_dict())
    resumed = mt.Bank.load(tmp_path / "bank", device=signals.device).trainable()
    for state in (loaded.state_dict(), bank.state_dict()):
        resumed.load_state_dict(state)
    for other in (bank, loaded, resumed, fresh, copy.deepcopy(bank), loaded.trainable()):
        assert_close(other.offsets, offsets)
        assert_close(other(signals), bank(signals))
    assert bank.double().templates.dtype == bank(signals).dtype == torch.float64


def test_the_gradient_of_a_distance_points_from_the_signal_to_its_template():
    bank = mt.discretize(chirp(), 5, method="random").trainable()
    signal = noisy(chirp(), 1)[1]
    (-bank(signal)).sum().backward()
    expected = torch.zeros_like(bank.templates)
    index = bank.match(signal).index
    expected[index] = F.normalize(bank.templates[index] - F.normalize(signal))
    assert_close(bank.templates.grad, expected)


@pytest.mark.parametrize("shared", [True, False])
def test_every_parameter_gets_a_gradient_and_the_given_manifolds_stay(shared):
    features = network()
    extractors = [features, features if shared else network()]
    manifolds = [
        placed(mt.PatternManifold(nn.Parameter(blob(variant=i)), **SHIFTS, features=extractor))
        for i, extractor in enumerate(extractors)
    ]
    bank = mt.discretize(manifolds, 4, method="random")
    keys = set(bank.state_dict())
    bank.trainable()(placed(randn(3, 24, 24))).sum().backward()
    assert set(bank.parameters()) == {bank.templates, *features.parameters()}
    assert all(array(parameter.grad).any() for parameter in bank.parameters())
    assert set(bank.state_dict()) == keys
    assert all(isinstance(manifold.pattern, nn.Parameter) for manifold in manifolds)


@pytest.mark.parametrize("seed", range(3))
def test_loading_refuses_features_as_they_were_before_training(seed, tmp_path):
    def classes():
        features = network(seed)
        return [pattern_manifold(variant, features=features) for variant in (0, 2)]

    manifolds, (_, signals, labels) = classes(), two_classes(10)
    bank = mt.discretize(manifolds, 8, method="grid").trainable()
    optimizer = torch.optim.Adam(bank.parameters(), lr=0.01)
    for _ in range(10):
        optimizer.zero_grad()
        F.cross_entropy(20 * bank(signals), labels.to(signals.device)).backward()
        optimizer.step()
    bank.save(tmp_path / "bank")
    with pytest.raises(ValueError, match="with the weights that its features had"):
        mt.Bank.load(tmp_path / "bank", classes(), device=signals.device)
    loaded = mt.Bank.load(tmp_path / "bank", manifolds, device=signals.device)
    assert_close(loaded(signals), bank(signals))


def test_what_cannot_follow_is_refused(tmp_path):
    with pytest.raises(TypeError, match="complex bank cannot be trained"):
        mt.discretize(waves(), 3, method="random").trainable()
    bank = mt.discretize(chirp(), 3, method="random").trainable()
    bank.save(tmp_path / "bank")
    with pytest.raises(ValueError, match=r"Bank\.load\(path, manifolds\)"):
        mt.Bank.load(tmp_path / "bank").trainable()
    bank.templates.data[1] = torch.nan
    for call in (lambda: bank(noisy(chirp(), 1)[1]), lambda: bank.save(tmp_path / "bank")):
        with pytest.raises(ValueError, match=r"templates\[1\] holds NaN"):
            call()
    assert len(mt.Bank.load(tmp_path / "bank")) == 3
