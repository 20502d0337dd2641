"""Every method, plot and file on constrained, logarithmic, rotating and complex manifolds."""

import pytest
import torch

import manitorch as mt
from manitorch.fitting.methods import CLASSIFYING, METHODS
from tests.helpers import PLACE, assert_close, crystal, decays, noisy, placed, waves


def mirrored(manifold):
    return placed(mt.FunctionManifold(lambda p: manifold.render(p).roll(2, 1), manifold.domain))


PAIRS = {
    "constrained": lambda: [decays(), mirrored(decays())],
    "rotations": lambda: [crystal("D2", tilt, sharpness=4) for tilt in (0, 0.3)],
    "complex": lambda: [waves(), waves(shift=4)],
}
pytestmark = pytest.mark.parametrize("kind", PAIRS)


def signals_of(manifold, count, seed=0):
    """Complex ones come at any phase, so that a plain mean of them is nothing."""
    signals = noisy(manifold, count, 0.005, seed)[1]
    if signals.is_complex():
        signals = signals * (1j * torch.arange(count)).exp().to(signals)[:, None]
    return signals


def assert_inside(bank):
    for label, manifold in enumerate(bank.manifolds):
        own = bank.params[bank.labels == label]
        assert torch.equal(manifold.domain.wrap(own), own)


@pytest.mark.slow
def test_registration_improves_from_random_to_remd_to_auto(kind):
    manifold, errors = PAIRS[kind]()[0], {}
    signals, fresh = signals_of(manifold, 600), signals_of(manifold, 400, seed=1)
    for method in ("grid", "random", "remd", "auto"):
        bank = mt.discretize(manifold, 12, signals=signals, method=method)
        assert_inside(bank)
        errors[method] = mt.evaluate(bank, fresh).mean
    assert errors["remd"] < 0.9 * errors["random"]
    assert errors["auto"] < 1.02 * min(errors["remd"], errors["grid"])


@pytest.mark.slow
@pytest.mark.parametrize("method", [m for m in METHODS if m in CLASSIFYING or m == "auto"])
def test_a_method_tells_classes_apart_better_than_its_start(kind, method):
    manifolds = PAIRS[kind]()
    signals = torch.cat([signals_of(m, 100, seed) for seed, m in enumerate(manifolds)])
    given = {"signals": signals, "labels": torch.arange(200) // 100}
    start = mt.discretize(manifolds, 6, method="random")
    bank = mt.discretize(manifolds, 6, method=method, init=start, max_iterations=4, **given)
    assert_inside(bank)
    before, after = (mt.evaluate(own, **given).accuracy for own in (start, bank))
    assert after > before
    assert mt.evaluate(bank, **given, refine=True).accuracy > 0.97


@pytest.mark.slow
@pytest.mark.parametrize("given", [False, True], ids=["drawn", "given"])
def test_a_tolerance_holds_on_fresh_signals(kind, given):
    manifold = PAIRS[kind]()[0]
    fresh = signals_of(manifold, 1000, seed=1)
    tolerance = float(mt.registration_error(mt.discretize(manifold, 12), fresh).quantile(0.9))
    signals = signals_of(manifold, 2000) if given else None
    bank = mt.discretize(manifold, tolerance=tolerance, coverage=0.9, signals=signals)
    assert_inside(bank)
    assert len(bank) <= 13
    assert mt.evaluate(bank, fresh).coverage > 0.86


def test_learn_takes_one_manifold(kind):
    manifold = PAIRS[kind]()[0]
    signals = signals_of(manifold, 200)
    bank, random = (
        mt.learn(manifold, 8, signals=signals),
        mt.discretize(manifold, 8, method="random"),
    )
    assert_inside(bank)
    assert mt.evaluate(bank, signals).mean < 0.9 * mt.evaluate(random, signals).mean
    assert bank.doubtful(signals.flip(1)).all()


def test_the_plots_draw(kind):
    manifold = PAIRS[kind]()[0]
    signals = signals_of(manifold, 30)
    bank = mt.discretize(manifold, 6, signals=signals, method="remd")
    assert len(mt.plot.templates(bank).axes) >= 6
    assert len(mt.plot.matches(bank, signals, refine=True, limit=2).axes) == 6
    for figure in (mt.plot.cells(bank), mt.plot.cells(bank, signals)):
        assert figure.axes[0].get_yscale() == ("linear" if kind == "rotations" else "log")


def test_a_bank_comes_back_whole(kind, tmp_path):
    manifolds, path = PAIRS[kind](), tmp_path / "bank"
    bank, signals = mt.discretize(manifolds, 10, method="random"), signals_of(manifolds[1], 9)
    bank.save(path)
    without = mt.Bank.load(path, device=PLACE["device"])
    assert without.manifolds[0].domain.log == manifolds[0].domain.log
    without.save(path)
    whole = mt.Bank.load(path, manifolds, device=PLACE["device"])
    for loaded, refine in ((without, False), (whole, True)):
        for name, field in vars(bank.match(signals, refine)).items():
            if field is not None:
                assert_close(getattr(loaded.match(signals, refine), name), field, 0)
    with pytest.raises(ValueError, match="does not give the bank's templates"):
        mt.Bank.load(path, manifolds[::-1], device=PLACE["device"])
