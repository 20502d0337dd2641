"""Complex signals, against NumPy in complex128."""

import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.bank import matcher_of
from manitorch.core import chunking
from manitorch.metrics.complex import as_rows, make_metric
from manitorch.search import bound_selection, bounds
from tests.helpers import array, assert_close, chirp, placed, randn, seeded, waves


def complex_noise(*shape, seed=0):
    return torch.view_as_complex(randn(*shape, 2, seed=seed))


def prepared(signals, normalize="l2", mask=None):
    rows = array(signals).reshape(len(signals), -1)
    kept = np.ones(rows.shape[1]) if mask is None else array(mask).ravel()
    rows = rows * kept
    if normalize == "zncc":
        rows = rows - kept * rows.sum(1, keepdims=True) / kept.sum()
    return rows if normalize == "none" else rows / np.linalg.norm(rows, axis=1, keepdims=True)


def distances(queries, templates, free_phase=True):
    """By subtraction, with each template at its best phase."""
    phases = np.exp(1j * np.angle(queries @ templates.conj().T) * free_phase)
    pairs = zip(queries, phases, strict=True)
    return np.stack([np.linalg.norm(q - own[:, None] * templates, axis=1) for q, own in pairs])


def table_of(rows, **options):
    """A manifold whose whole-number parameters pick rows."""

    def picked(params):
        return rows.to(params.device, params.dtype.to_complex())[params[:, 0].round().long()]

    manifold = placed(
        mt.FunctionManifold(picked, mt.Domain({"row": (0, len(rows) - 1)}), **options)
    )
    return mt.Bank.from_params(manifold, torch.arange(len(rows))[:, None])


@pytest.mark.parametrize("normalize", ["l2", "zncc", "none"])
@pytest.mark.parametrize("seed", range(4))
def test_matches_equal_brute_force(normalize, seed, implementation):
    count, shape, k = [(2, (3,), 2), (40, (5, 7), 3), (300, (64,), 1), (700, (2, 9, 8), 5)][seed]
    mask = randn(*shape[-2:], seed=7) > -1 if seed % 2 else None
    raw, queries = (complex_noise(n, *shape, seed=n) + 0.5j for n in (count, 60))
    bank = table_of(raw, normalize=normalize, mask=mask)
    mask = None if mask is None else mask.expand(shape)
    rows = [prepared(own, normalize, mask) for own in (queries, raw)]
    truth = distances(*rows, free_phase=normalize != "none")
    found = bank.topk(queries, k)
    assert_close(found.distance, np.sort(truth)[:, :k], 0, rtol=1e-5)
    assert_close(np.take_along_axis(truth, found.index.cpu().numpy(), 1), found.distance, 0, 1e-5)
    assert_close(-bank(queries)[:, 0], truth.min(1), 0, rtol=1e-5)


def test_near_duplicates_at_any_phase_are_told_apart(implementation):
    raw = complex_noise(1, 200) + 1e-4 * complex_noise(50, 200, seed=1)
    found = table_of(raw).match(raw * complex_noise(50, 1, seed=2))
    assert found.index.tolist() == list(range(50))
    assert found.distance.max() < 1e-6


def test_a_smooth_family_is_searched_in_a_subspace_and_stays_exact(implementation, monkeypatch):
    monkeypatch.setattr(bound_selection, "_MIN_DEVICE_PRODUCT", 1)
    manifold = waves()
    bank = mt.discretize(manifold, 3000, method="random")
    clean = manifold(manifold.domain.sample(6000, seeded(1))).cpu()
    queries = clean * complex_noise(6000, 1) + 0.002 * complex_noise(*clean.shape, seed=1)
    bank.match(queries)
    assert matcher_of(bank).index()._selector.selected[1].name.startswith("rank")
    for own in (queries[:50], complex_noise(50, clean.shape[1])):
        found = bank.match(own).distance
        assert_close(found, distances(prepared(own[:50]), array(bank.templates)).min(1), 0, 1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_no_bound_exceeds_the_true_distance(seed, implementation):
    smooth = waves()(waves().domain.sample(200, seeded(seed)))
    spiky = waves().prepare(complex_noise(200, smooth.shape[1], seed=seed) ** 5)
    for signals in (smooth, spiky):
        queries = torch.cat([1j * signals[:30], signals[150:]])
        truth = distances(array(queries), array(signals[:150])) ** 2
        templates, queries = as_rows(signals[:150]), as_rows(queries)
        metric = make_metric("l2", is_complex=True)
        dense = bounds.DenseBound(templates, bounds.squared_norms(templates), metric)
        for bound in [dense, *bounds.subspace_bounds(dense, [16, 64])]:
            assert (array(bound(queries, slice(None)).lower_bounds()) <= truth).all(), bound.name


@pytest.mark.parametrize("normalize", ["l2", "zncc", "none"])
@pytest.mark.parametrize("size", [1e-20, 1, 1e20])
def test_the_gain_is_the_least_squares_factor(normalize, size):
    raw, queries = 3 * complex_noise(30, 20), complex_noise(9, 20, seed=1)
    size = 1 if normalize == "none" else size
    found = table_of(raw, normalize=normalize).topk(size * queries, 2)
    for query, indices, gains in zip(array(queries), found.index.tolist(), found.gain, strict=True):
        for index, gain in zip(indices, array(gains), strict=True):
            columns = [array(raw[index]), np.ones(20)][: 1 + (normalize == "zncc")]
            assert_close(gain / size, np.linalg.lstsq(np.stack(columns, 1), query, None)[0][0])


@pytest.mark.parametrize("how", ["gauss-newton", "gradient", "coarse bank", "fine bank"])
def test_parameters_and_gain_are_found_at_any_phase(how):
    manifold = waves()
    manifold.check()
    truth = manifold.domain.sample(40, seeded())
    gains = complex_noise(40).to(truth.device)
    signals = gains[:, None] * manifold.render(truth)
    if "bank" in how:
        bank = mt.discretize(manifold, 8 if "coarse" in how else 600, method="random")
        found = bank.match(signals, refine=True)
    else:
        found = mt.project(manifold, signals, method=how)
    allowed = 0.03 if how == "gradient" else 1e-3
    assert_close(found.params, truth, 0, rtol=allowed)
    assert_close(found.gain, gains, 0, rtol=3 * allowed)
    assert not found.distance.is_complex()


def gains_by_every_call(manifold, truth, signals):
    bank = mt.Bank.from_params(manifold, truth)
    yield bank.match(signals).gain
    yield bank.topk(signals, 2).gain[:, 0]
    yield bank.match(signals, refine=True).gain
    yield mt.project(manifold, signals).gain


@pytest.mark.parametrize("normalize", ["l2", "zncc"])
@pytest.mark.parametrize(
    ("signal_size", "render_size", "dtype", "is_wide"),
    [
        (1, 1, np.complex128, False),
        (1e-60, 1, np.complex128, True),
        (1e-310, 1, np.complex128, True),
        (3e307, 1, np.complex128, True),
        (1e-50, 1e-21, np.complex128, False),
        (1e60, 1, np.float64, True),
        (1e-60, 1, np.float64, True),
        (5e37, 1, np.complex64, False),
        (1e30, 1e-21, np.complex64, True),
        (1e-36, 1e15, np.float32, True),
    ],
)
def test_the_gain_of_signals_of_any_size(signal_size, render_size, dtype, is_wide, normalize):
    def tones(rate):
        return render_size * (1 + 1j) * (rate * torch.linspace(0, 1, 64).to(rate)).sin()

    manifold = placed(mt.FunctionManifold(tones, mt.Domain({"rate": (5, 9)}), normalize=normalize))
    truth = manifold.domain.grid(3)
    factors = np.array([1 - 1j, 2 - 2j, -1 + 1j])  # these make the signals real
    signals = (array(tones(truth)) / render_size * factors[:, None]).real * signal_size
    for gains in gains_by_every_call(manifold, truth, signals.astype(dtype)):
        assert gains.dtype == (torch.complex128 if is_wide else manifold.dtype.to_complex())
        parts = array(torch.view_as_real(gains)) * render_size / signal_size
        assert_close(parts[:, 0] + 1j * parts[:, 1], factors, 1e-3)


def test_one_huge_signal_widens_the_gains_of_all_chunks(monkeypatch):
    manifold = waves(mask=torch.arange(128) > 0)
    truth = manifold.domain.grid(4)
    factors = np.array([2j, 1, 1e200j, 1e-200])
    signals = factors[:, None] * array(manifold.render(truth))
    signals[:, 0] = 1e60
    monkeypatch.setattr(chunking, "CACHE_VALUES", 1)
    monkeypatch.setattr(chunking, "BATCH_VALUES", 1)
    for gains in gains_by_every_call(manifold, truth, signals):
        assert_close(gains, factors, 0, rtol=1e-3)


def test_signals_too_small_for_the_features_are_refused():
    manifold = waves(features=torch.fft.fft).float()
    signals = array(manifold.render(manifold.domain.grid(2))) * [[1], [1e-60]]
    with pytest.raises(ValueError, match=r"signals\[1\] is too small.*double"):
        mt.project(manifold, signals)


def test_distances_have_the_gradient_of_the_closed_form():
    bank = mt.discretize(waves().cpu().double(), 5, method="grid")
    queries = complex_noise(3, *bank.templates.shape[1:]).cdouble().requires_grad_()
    inner = (queries @ bank.templates.mH).abs().amax(1) / queries.norm(dim=1)
    expected = torch.autograd.grad((2 - 2 * inner).sqrt().sum(), queries)[0]
    assert_close(torch.autograd.grad(-bank(queries).sum(), queries)[0], expected, 1e-9)


def test_real_conjugated_blank_and_streamed_queries():
    bank = table_of(complex_noise(20, 8))
    templates, queries = array(bank.templates), complex_noise(6, 8, seed=1)
    for given in (queries.real, queries.conj(), array(queries), array(queries)[::-1]):
        own = array(given).astype(complex)
        assert_close(bank.match(given).distance, distances(prepared(own), templates).min(1))
    assert torch.equal(bank.match(list(queries.split(4))).gain, bank.match(queries).gain)
    blank = bank.match(0 * queries)
    assert_close(blank.distance, 1)
    assert_close(blank.gain, 0, 0)


def test_a_cast_keeps_both_parts():
    bank = mt.discretize(waves().cpu().float(), 5, method="grid")
    before = bank.templates.clone()
    for cast in (bank.double, lambda: bank.to(torch.float64)):
        assert cast().templates.dtype == torch.complex128
        assert_close(bank.templates, before, 0)
    for module in (bank, bank.manifolds[0]):
        with pytest.raises(TypeError, match=r"\.double\(\)"), pytest.warns(match="Complex modules"):
            module.to(torch.complex128)
    assert bank.match(2j * before).gain.dtype == torch.complex128


def test_what_cannot_be_complex_is_refused():
    real = placed(mt.FunctionManifold(lambda p: waves().render(p).real, waves().domain))
    with pytest.raises(ValueError, match="complex"):
        mt.discretize([waves(), real], 4)
    with pytest.raises((TypeError, ValueError), match="complex"):
        mt.project(chirp(), complex_noise(1, 256))
    with pytest.raises(ValueError, match="NaN"):
        mt.project(waves(), complex_noise(1, 128) + complex(0, np.nan))
    with pytest.raises(ValueError, match="complex"):
        mt.learn([waves(), waves()], 2, signals=complex_noise(4, 128), labels=[0, 0, 1, 1])
