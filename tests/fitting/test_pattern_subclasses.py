"""``learn`` treats a subclass of ``PatternManifold`` as it does the class itself."""

import threading

import pytest

import manitorch as mt
from tests.helpers import PLACE, assert_close, blob, noisy, placed, randn

SHIFTS = {"shift_x": (-2, 2), "shift_y": (-2, 2)}
NOISY_PATTERN = blob() + 0.05 * randn(24, 24).abs()


class Named(mt.PatternManifold):
    def __init__(self, pattern, name="part"):
        super().__init__(pattern, **SHIFTS)
        self.name = name


class Saturated(Named):
    def render(self, params):
        return super().render(params).tanh()


def mean_distance(manifold, signals):
    return float(mt.project(manifold, signals).distance.mean())


def test_a_plain_subclass_gets_the_same_pattern():
    signals = noisy(placed(Named(blob())), 60, noise=0)[1]
    banks = [
        mt.learn(placed(manifold), 4, signals=signals)
        for manifold in (Named(NOISY_PATTERN, "bolt"), mt.PatternManifold(NOISY_PATTERN, **SHIFTS))
    ]
    learned, expected = (bank.manifolds[0] for bank in banks)
    assert (type(learned), learned.name) == (Named, "bolt")
    assert_close(learned.pattern, expected.pattern)


@pytest.mark.parametrize("kind", [Named, Saturated])
def test_the_pattern_is_learned_and_the_bank_loads_with_the_given_manifold(kind, tmp_path):
    train, test = noisy(placed(kind(blob())), 60, noise=0)[1].split([45, 15])
    given = placed(kind(NOISY_PATTERN))
    bank = mt.learn(given, 4, signals=train)
    assert mean_distance(bank.manifolds[0], test) < 0.25 * mean_distance(given, test)
    assert_close(given.pattern, NOISY_PATTERN, 0)
    bank.save(tmp_path / "bank.safetensors")
    loaded = mt.Bank.load(tmp_path / "bank.safetensors", given, device=PLACE["device"])
    assert_close(loaded.manifolds[0](bank.params), bank.templates)


def test_a_pattern_that_cannot_be_learned_gives_a_warning():
    given = placed(Named(NOISY_PATTERN, name=threading.Lock()))
    with pytest.warns(UserWarning, match="cannot be copied, so its pattern is kept"):
        bank = mt.learn(given, 4, signals=noisy(given, 10)[1])
    assert bank.manifolds[0] is given
