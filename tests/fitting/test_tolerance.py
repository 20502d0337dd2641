import math

import pytest

import manitorch as mt
from tests.helpers import circle, line, noisy, on_circle, pattern_manifold, placed


@pytest.mark.parametrize("tolerance", [0.1, 0.02])
def test_a_circle_gets_about_the_fewest_that_can_cover_it(tolerance):
    bank = mt.discretize(circle(), tolerance=tolerance)
    fewest = 0.95 * math.tau / (4 * math.asin(tolerance / 2))
    assert fewest <= len(bank) <= 1.08 * fewest
    assert (bank.history.reason, bank.history.tolerance) == ("tolerance met", tolerance)


def test_a_square_gets_close_to_the_hexagonal_covering():
    square = mt.FunctionManifold(
        lambda p: p, mt.Domain({"x": (0, 1), "y": (0, 1)}), normalize="none"
    )
    bank = mt.discretize(placed(square), tolerance=0.1)
    # The discs' area cannot be below the coverage, and a full hexagonal covering takes 1.21.
    assert 0.95 <= len(bank) * math.pi * 0.1**2 <= 1.23


@pytest.mark.parametrize("given", [False, True], ids=["drawn", "given"])
def test_the_coverage_holds_on_fresh_signals(given):
    manifold = pattern_manifold(angle=(-0.5, 0.5), shift_y=None)
    signals = noisy(manifold, 3000, seed=5)[1] if given else None
    bank = mt.discretize(manifold, tolerance=0.15, coverage=0.9, signals=signals)
    assert mt.evaluate(bank, noisy(manifold, 2000)[1]).coverage == pytest.approx(0.9, abs=0.03)


def test_falling_short_warns():
    with pytest.warns(UserWarning, match="raise max_size"):
        bank = mt.discretize(circle(), tolerance=0.01, max_size=5)
    assert (len(bank), bank.history.reason) == (5, "size limit")
    assert bank.history.coverage < 0.1


def test_blank_signals_that_spoil_the_coverage_are_named():
    half = mt.FunctionManifold(lambda p: on_circle(p) * (p > 0), mt.Domain({"angle": (-1, 1)}))
    with pytest.warns(UserWarning, match="raise max_size"), pytest.warns(match="50% .* are blank"):
        bank = mt.discretize(placed(half), tolerance=0.1, max_iterations=1)
    assert bank.history.coverage == pytest.approx(0.5, abs=0.01)


def test_few_signals_warn_and_too_few_are_refused():
    signals = noisy(circle(), 50)[1]
    with pytest.warns(UserWarning, match="rough estimate"):
        mt.discretize(circle(), tolerance=0.5, signals=signals)
    with pytest.raises(ValueError, match="at least 10 signals"):
        mt.discretize(circle(), tolerance=0.5, signals=signals[:5])


def test_each_class_gets_what_it_needs():
    bank = mt.discretize([line(0, 0, 1), line(1, 0, 10)], tolerance=0.6)
    assert bank.labels.bincount().tolist() in ([1, 8], [1, 9])


def test_an_earlier_bank_grows_to_the_target():
    start = mt.discretize(circle(), 4)
    assert len(mt.discretize(circle(), tolerance=1.5, init=start)) == 4
    assert 7 <= len(mt.discretize(circle(), tolerance=0.4, init=start)) <= 9
