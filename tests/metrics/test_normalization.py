import numpy as np
import pytest
import torch

from tests.helpers import array, assert_close, pattern_manifold, randn

MASK = randn(24, 24, seed=3) > -0.5
pytestmark = pytest.mark.usefixtures("implementation")


@pytest.mark.parametrize("normalize", ["l2", "zncc", "none"])
@pytest.mark.parametrize("mask", [None, MASK], ids=["whole", "masked"])
def test_prepare_follows_its_definition(normalize, mask):
    signals = randn(5, 24, 24) + 3
    keep = np.ones((24, 24), bool) if mask is None else mask.numpy()
    kept = array(signals)[:, keep]
    if normalize == "zncc":
        kept -= kept.mean(1, keepdims=True)
    if normalize != "none":
        kept /= np.linalg.norm(kept, axis=1, keepdims=True)
    prepared = array(pattern_manifold(normalize=normalize, mask=mask).prepare(signals))
    assert_close(prepared[:, keep], kept)
    assert not prepared[:, ~keep].any()


@pytest.mark.parametrize("normalize", ["l2", "zncc"])
@pytest.mark.parametrize("magnitude", [1e-20, 1e20, 1e-30, 1e30])
def test_extreme_magnitudes_normalize(normalize, magnitude):
    manifold, signals = pattern_manifold(normalize=normalize), randn(3, 24, 24)
    assert_close(manifold.prepare(signals * magnitude), manifold.prepare(signals), 1e-6)


@pytest.mark.parametrize("normalize", ["l2", "zncc"])
def test_preparing_twice_changes_nothing(normalize):
    manifold = pattern_manifold(normalize=normalize)
    once = manifold.prepare(randn(50, 24, 24) + 1)
    assert torch.equal(manifold.prepare(once), once)


def test_a_flat_signal_is_blank_under_zncc():
    assert not pattern_manifold(normalize="zncc").prepare(torch.full((1, 24, 24), 0.3)).any()


@pytest.mark.parametrize("dtype", ["u1", "<u2", ">u2", "i8", "f2", "f8"])
def test_arrays_of_any_type_are_read_and_left_alone(dtype):
    values = np.random.default_rng(0).integers(0, 200, (3, 24, 24))
    given = values.astype(dtype)[:, ::-1]
    manifold = pattern_manifold()
    assert_close(manifold.prepare(given), manifold.prepare(torch.tensor(values).flip(1).float()))
    assert (given == values[:, ::-1]).all()


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("normalize", ["l2", "none"])
def test_the_bad_signal_is_named(value, normalize):
    signals = randn(5, 24, 24)
    signals[3, 2, 1] = value
    with pytest.raises(ValueError, match=r"signals\[3\] holds NaN"):
        pattern_manifold(normalize=normalize).prepare(signals)


def test_a_missing_batch_axis_gets_a_hint():
    with pytest.raises(ValueError, match=r"signals\[None\]"):
        pattern_manifold().prepare(randn(24, 24))


@pytest.mark.parametrize(
    ("mask", "message"),
    [(torch.zeros(24, 24), "nothing"), (randn(24, 24).abs(), "binary"), (torch.ones(5), "shape")],
)
def test_bad_masks_are_refused(mask, message):
    with pytest.raises(ValueError, match=message):
        pattern_manifold(mask=mask)
