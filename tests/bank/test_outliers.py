import math

import numpy as np
import pytest
import torch

import manitorch as mt
from benchmarks import protocols
from manitorch.bank.outliers import peakedness_of
from manitorch.core import chunking
from manitorch.manifolds.base import model_of
from tests.helpers import PLACE, assert_close, blob, line, noisy, pattern_manifold, placed, randn


def fitted(noise=0.005, **options):
    manifold = pattern_manifold(**options)
    params = 0.9 * noisy(manifold, 400)[0]
    signals = manifold(params)
    signals = signals + noise * randn(*signals.shape).to(signals)
    return mt.discretize(manifold, 4, signals=signals[:200], method="remd"), signals[200:]


@pytest.mark.parametrize("normalize", ["l2", "zncc", "none"])
def test_only_outliers_blanks_and_poses_out_of_range_are_flagged(normalize):
    bank, ordinary = fitted(normalize=normalize)
    assert not bank.doubtful(ordinary).any()
    wider = pattern_manifold(shift_x=(-5, 5), normalize=normalize)
    assert bank.doubtful(wider([[0.3, 2.4, 0], [0.3, -5, 1]])).all()
    others = placed(torch.stack([blob() + blob().T, 0 * blob(), randn(24, 24)]))
    assert bank.doubtful(others.split(2)).tolist() == [True] * 3


def test_a_bank_that_is_used_to_noise_does_not_flag_it():
    clean, loud = fitted()[0], fitted(noise=0.04)
    assert clean.doubtful(loud[1]).all()
    assert loud[0].calibration.typical == pytest.approx(
        math.sqrt(2 - 2 / math.hypot(1, 0.96)), 0.05
    )
    clean.calibrate(loud[1])
    assert clean.calibration.signals == 200
    assert clean.doubtful(loud[1]).sum() <= 8  # noise takes a few poses to the bounds


def test_outliers_among_the_training_signals_are_still_flagged():
    bank, ordinary = fitted()
    signals = torch.cat([ordinary[:7], placed(blob() + blob().T)[None]])
    bank.calibrate(signals)
    assert bank.doubtful(signals).tolist() == [False] * 7 + [True]


def test_a_bad_signal_is_named_by_its_place_in_the_stream(monkeypatch):
    bank, ordinary = fitted()
    monkeypatch.setattr(chunking, "BATCH_VALUES", 50 * 24 * 24)
    ordinary[170] = torch.nan
    with pytest.raises(ValueError, match=r"signals\[170\]"):
        bank.doubtful(ordinary.split(50))


def test_peakedness_has_its_closed_forms():
    box, ramp = (torch.arange(10**4) < 300).double(), torch.linspace(0, 1, 10**4).double()
    found = peakedness_of(model_of(line(0)).metric, torch.stack([7e-30 * box, -ramp]))
    assert_close(found, np.log([1, 27 / 20]), 1e-3)


def test_the_calibration_is_saved(tmp_path):
    bank = fitted()[0]
    bank.save(tmp_path / "bank")
    assert mt.Bank.load(tmp_path / "bank").calibration == bank.calibration
    assert bank.calibration.signals == 200
    assert mt.discretize(bank.manifolds[0], 4, method="grid").calibration is None


@pytest.mark.slow
def test_screws_and_rice_flag_each_other_and_not_themselves(data):
    splits = [protocols.load(name, data, 0, PLACE["device"]) for name in ("screws", "rice")]
    for own, other in (splits, splits[::-1]):
        bank = mt.discretize(own.manifolds, 10, method="grid")
        bank.calibrate(own.train)
        assert bank.doubtful(own.test[:: len(own.test) // 100]).sum() <= 2
        assert bank.doubtful(other.test[:: len(other.test) // 100]).sum() >= 95
