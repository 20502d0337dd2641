"""Every public call runs on a second device, as limited as MPS, and agrees with the CPU."""

import contextlib
import copy

import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.bank import matcher_of
from manitorch.core import chunking
from manitorch.fitting import training_set
from manitorch.fitting.learning import examples, templates
from manitorch.fitting.methods import METHODS
from manitorch.metrics.complex import make_metric
from manitorch.search import bound_selection
from tests.helpers import (
    PLACE,
    PROJECTIVE,
    SHIFTS,
    array,
    assert_close,
    brute_force,
    chirp,
    circle,
    crystal,
    decays,
    line,
    network,
    noisy,
    object_manifold,
    pattern_manifold,
    randn,
    seeded,
    two_classes,
    waves,
)
from tests.objects import scenes as object_scenes
from tests.photos import texture
from tests.scenes.instances import assert_finds, part_of, scene_of

KINDS = {
    "pattern": lambda: pattern_manifold(center="mass"),
    "scaled, masked, zncc": lambda: pattern_manifold(
        shift_y=None, scale=(0.7, 1.2), normalize="zncc", mask=randn(24, 24) > -1
    ),
    "features": lambda: pattern_manifold(features=network()),
    "projective": lambda: mt.PatternManifold(
        texture(1.5, 12), (18, 18), **SHIFTS, **PROJECTIVE
    ).float(),
    "edges": lambda: pattern_manifold(features="edges", mask=torch.arange(24) > 2),
    "object": lambda: object_manifold(angle_z=None),
    "function": lambda: chirp(normalize="none"),
}


@pytest.fixture(autouse=True)
def made_on_the_cpu(monkeypatch):
    monkeypatch.setitem(PLACE, "device", torch.device("cpu"))
    monkeypatch.setitem(PLACE, "dtype", torch.float32)


@pytest.fixture
def moved(simulated):
    """Gives a copy on the device, which refuses what MPS or CUDA's deterministic mode would."""
    torch.set_deterministic_debug_mode("error")
    with simulated.like_mps():
        yield lambda item: copy.deepcopy(item).to(simulated.DEVICE)
    torch.set_deterministic_debug_mode("default")


def fields(result):
    return [field for field in vars(result).values() if field is not None]


def test_the_device_refuses_what_a_real_one_would(simulated, moved):
    values = moved(torch.ones(3))
    with pytest.raises(TypeError, match="float64"):
        values.sum(dtype=torch.float64)
    with pytest.raises(NotImplementedError, match="linalg_qr"):
        torch.linalg.qr(values[:, None])
    with pytest.raises(RuntimeError, match="deterministic"):
        values.cumsum(0)
    with pytest.raises(RuntimeError, match="same device"):
        values + torch.ones(3)
    with simulated.counting() as cost:
        float(moved(torch.ones(3)).mul(2).view(3, 1).sum())
    assert (cost.launches, cost.uploads, cost.syncs) == (2, 1, 1)


def test_a_domain_agrees_with_the_cpu(moved):
    def results(domain):
        draws = domain.sample(9, seeded())
        outside = domain.wrap(9 * array(draws))
        return domain.width, draws, domain.grid(8), outside, domain.difference(outside, draws)

    domain = pattern_manifold().domain
    for found, expected in zip(results(moved(domain)), results(domain), strict=True):
        assert found.device.type == "sim"
        assert_close(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_a_manifold_agrees_with_the_cpu(kind, moved):
    def results(manifold):
        manifold.check()
        leaf = params.to(manifold.device).detach().requires_grad_()
        (gradient,) = torch.autograd.grad(manifold(leaf).flatten()[::7].sum(), leaf)
        own = (manifold(array(params)), manifold.jacobian(params), gradient)
        return *own, manifold.prepare(array(signals)), mt.project(manifold, signals).distance

    manifold = KINDS[kind]()
    params, signals = noisy(manifold, 6)
    for found, expected in zip(results(moved(manifold)), results(manifold), strict=True):
        assert found.device.type == "sim"
        allowed = 0.02 if kind == "object" and found.ndim == 1 else 1e-4
        assert_close(found, expected, allowed * float(expected.detach().abs().max()))


def test_layers_and_their_gradients_agree_with_the_cpu(moved):
    def results(manifold, bank, layer):
        leaf = signals.to(manifold.device).detach().requires_grad_()
        poses = mt.project(manifold, leaf, differentiable=True).params
        for output in (poses, layer.params(leaf), bank.trainable()(leaf)):
            yield from (output, *torch.autograd.grad(output.sum(), leaf))
        yield from (layer(leaf), bank.offsets, manifold.align(randn(3, 2, 30, 40), poses))

    manifold = pattern_manifold()
    signals = noisy(manifold, 3, noise=0.001)[1]
    modules = manifold, mt.discretize(manifold, 4, method="random"), mt.Canonicalizer(manifold)
    on_device = [moved(module) for module in modules]
    for found, expected in zip(results(*on_device), results(*modules), strict=True):
        assert found.device.type == "sim"
        assert_close(found, expected, 1e-4 + 0.01 * float(expected.detach().abs().max()))


def test_projection_by_gradient_and_from_a_start(moved):
    manifold = pattern_manifold(angle=(-1, 1), shift_y=None)
    params, signals = noisy(manifold, 3, noise=0)
    for options in ({"method": "gradient"}, {"init": array(params) + 0.05}):
        assert_close(mt.project(moved(manifold), signals, **options).params, params, 0.01)


def test_a_bank_agrees_with_the_cpu(moved, tmp_path):
    def results(bank):
        report = mt.evaluate(bank, array(signals), labels, refine=True, tolerance=0.5)
        return (
            *fields(bank.match(signals)),
            *fields(bank.topk(array(signals), 3)),
            bank.match(signals, refine=True).distance,
            bank.predict(torch.utils.data.DataLoader(signals, batch_size=5)),
            bank(signals),
            bank.doubtful(signals.flip(1)),
            mt.registration_error(bank, signals),
            report.distances,
            report.confusion,
        )

    manifolds, signals, labels = two_classes(4)
    bank = mt.Bank.from_params(manifolds, manifolds["up"].domain.sample(12, seeded()))
    there = mt.Bank.from_params(
        {n: moved(m) for n, m in manifolds.items()}, array(bank.params[:12])
    )
    there.save(tmp_path / "bank")
    loaded = mt.Bank.load(tmp_path / "bank", device=there.params.device)
    for found, expected in zip(results(loaded), results(bank), strict=True):
        assert found.device.type == "sim"
        assert_close(found, expected, 2e-3)


@pytest.mark.parametrize("kind", [decays, crystal, waves])
def test_a_dictionary_agrees_with_the_cpu(kind, moved, tmp_path):
    def results(manifold):
        manifold.check()
        mt.discretize(manifold, 300, method="grid").save(tmp_path / "bank")
        bank = mt.Bank.load(tmp_path / "bank", manifold, device=manifold.device)
        return (
            manifold.domain.sample(5, seeded()),
            manifold.domain.wrap(3 * array(params)),
            manifold.jacobian(params),
            *fields(bank.topk(array(signals), 2)),
            *fields(bank.match(signals, refine=True)),
            mt.project(manifold, signals).params,
            bank(signals),
        )

    params, signals = noisy(kind(), 6, 0.002)
    for found, expected in zip(results(moved(kind())), results(kind()), strict=True):
        assert found.device.type == "sim"
        assert_close(found, expected, 1e-3 * float(expected.abs().max()))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [decays, crystal, waves])
@pytest.mark.parametrize("target", [{"size": 9}, {"size": 600}, {"tolerance": 0.8}], ids=str)
def test_a_dictionary_is_fitted_as_well_as_on_the_cpu(kind, target, moved):
    signals, options = noisy(kind(), 500, noise=0)[1], {**target, "max_iterations": 4}
    expected, found = (mt.discretize(m, **options) for m in (kind(), moved(kind())))
    assert found.params.device.type == "sim"
    assert_close(*(b.match(signals).distance.mean() for b in (found, expected)), 0, rtol=0.1)


def test_a_calibration_agrees_with_the_cpu(moved):
    manifolds = [line(height) for height in range(4)]
    signals = 1.5 + randn(50, 2)
    banks = [mt.discretize(own, 8, method="grid") for own in (manifolds, [*map(moved, manifolds)])]
    for bank in banks:
        bank.calibrate(signals)
    here, there = ([b.calibration.far, *b.calibration.peakedness] for b in banks)
    assert_close(there, here)
    assert banks[1].doubtful(torch.tensor([[1, 1.2], [1, 9], [12, 1]])).tolist() == [0, 1, 1]


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int32, torch.int64, torch.float64])
def test_a_locator_agrees_with_the_cpu(dtype, moved):
    part, poses = part_of("masked texture"), [(60.3, 70.6, 0.4, 1.05), (170.8, 75.1, -2.9, 0.95)]
    scene = torch.from_numpy(255 * scene_of(part, poses, (150, 230)).clip(0, 1)).to(dtype)
    pattern, mask = torch.from_numpy(part.pattern).float(), torch.from_numpy(part.mask)
    here = mt.Locator(pattern, mask=mask, scale=(0.9, 1.1))
    if not dtype.is_floating_point:
        there, given = mt.Locator(moved(pattern), mask=mask, scale=(0.9, 1.1)), moved(scene)
    else:
        there, given = moved(here), scene
    found, expected = there(given), here(scene)
    assert_finds(found, poses)
    assert {field.device.type for field in (*vars(found).values(), found.corners)} == {"sim"}
    assert_close(found.corners, expected.corners, 0.03)
    variances = [own.covariance.diagonal(dim1=1, dim2=2).cpu() for own in (found, expected)]
    assert_close(variances[0] / variances[1], torch.ones(2, 4), 0.1)
    assert len(mt.plot.detections(given, found).axes[0].texts) == 2
    assert there(given * 0).corners.shape == (0, 4, 2)


@pytest.mark.parametrize("options", [{"tilt": 0.5}, {"features": "edges"}], ids=str)
def test_tilt_and_edges_agree_with_the_cpu(options, moved):
    part, poses = part_of("masked texture"), [(60.3, 70.6, 0.4), (170.8, 75.1, -2.9)]
    scene = torch.from_numpy(scene_of(part, poses, (150, 230))).float()
    here = mt.Locator(part.pattern, mask=part.mask, **options).float()
    expected = here(scene, region=(9, 9, 200, 99))
    found = moved(here)(moved(scene), region=(9, 9, 200, 99))
    assert_finds(found, poses, within=(0.3, 0.3, 1))
    assert {field.device.type for field in vars(found).values()} == {"sim"}
    assert_close(found.corners, expected.corners, 0.1)
    assert moved(here)(moved(scene * 0)).corners.shape == (0, 4, 2)


@pytest.mark.slow
def test_a_pose_estimator_finds_the_true_poses(moved, tmp_path):
    objects, image, masks = object_scenes.pair()
    estimator, camera = moved(object_scenes.estimator()), object_scenes.INTRINSICS
    estimator.save(tmp_path / "file")
    device = moved(torch.empty(0)).device
    estimator = mt.PoseEstimator.load(tmp_path / "file", device=device)
    poses = estimator.estimate(moved(torch.from_numpy(image)), camera, masks=masks)
    tracked = estimator.refine(image, camera, poses)
    polished = estimator.refine(image, camera, poses, masks=moved(torch.from_numpy(masks)))
    for result in (poses, tracked, polished):
        assert all(field.device == device for field in vars(result).values())
        assert object_scenes.errors(result, objects).max() < 0.05
    assert mt.plot.poses(estimator, image, camera, poses).axes


def test_plots_read_a_bank_on_the_device(moved):
    manifold = circle()
    signals = moved(noisy(manifold, 20)[1])
    bank = mt.discretize(moved(manifold), 3, signals=signals, method="remd")
    figures = [
        mt.plot.templates(bank),
        mt.plot.cells(bank),
        mt.plot.cells(bank, signals),
        mt.plot.matches(bank, signals, refine=True),
        mt.plot.convergence(bank),
        mt.plot.accuracy({"remd": {3: mt.registration_error(bank, signals)}}),
    ]
    assert all(figure.axes for figure in figures)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_method_makes_the_cpus_moves(method, dtype, simulated):
    """A device scores moves in blocks, but must take the ones that the CPU takes one by one."""
    signals = (randn(150, 2) * torch.tensor([4, 1])).double()
    labels = (signals[:, 1] + 0.4 * signals[:, 0].sin()).round().clamp(-1, 1).long() + 1
    options = {"signals": signals, "labels": labels, "method": method, "max_iterations": 2}
    manifolds = [line(height).to(dtype) for height in (-1, 0, 1)]
    expected = mt.discretize(manifolds, 7, **options)
    with simulated.like_mps() if dtype == torch.float32 else contextlib.nullcontext():
        found = mt.discretize([m.to(simulated.DEVICE) for m in manifolds], 7, **options)
    assert (found.params.device.type, len(found)) == ("sim", 7)
    if dtype == torch.float64:  # in float32 a rounding may turn one decision, and all after it
        assert_close(found.params, expected.params, 1e-3)
        assert_close(found.history.errors, expected.history.errors, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("given", [True, False], ids=["given", "drawn"])
def test_auto_and_tolerance_on_one_manifold(given, moved, monkeypatch):
    monkeypatch.setattr(training_set, "HELD_SIGNALS", 400)
    options = {"signals": array(noisy(circle(), 500)[1]) if given else None, "max_iterations": 2}
    for target in ({"size": 5}, {"tolerance": 0.8}):
        expected, found = (
            mt.discretize(m, **target, **options) for m in (circle(), moved(circle()))
        )
        assert len(found) == len(expected)
        assert_close(found.history.errors[-1], expected.history.errors[-1], 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_learning_agrees_with_the_cpu(kind, moved, monkeypatch, tmp_path):
    monkeypatch.setattr(templates, "_MAX_STEPS", 128)
    monkeypatch.setattr(examples, "_MAX_PER_CLASS", 100)
    manifold = KINDS[kind]()
    signals, labels = noisy(manifold, 10)[1], torch.arange(10) % 2
    signals = torch.stack([s.flip(0) if own else s for s, own in zip(signals, labels, strict=True)])
    banks = [
        mt.learn([own, own], 2, signals=signals, labels=labels)
        for own in (manifold, moved(manifold))
    ]
    banks[1].save(tmp_path / "bank")
    found = mt.Bank.load(tmp_path / "bank", device=banks[1].params.device)
    assert (banks[1].templates.device.type, found.offsets.device.type) == ("sim", "sim")
    gap = (found.templates.cpu() - banks[0].templates).norm() / banks[0].templates.norm()
    assert gap < 0.2  # training amplifies the rounding; unrelated templates lie about 1 apart


def test_aligning_agrees_with_the_cpu(moved):
    manifold = KINDS["scaled, masked, zncc"]()
    params, signals = noisy(manifold, 3)
    assert_close(moved(manifold).align(array(signals), params), manifold.align(signals, params))


def test_signals_without_labels_are_streamed_and_spaced(moved, monkeypatch):
    monkeypatch.setattr(training_set, "HELD_SIGNALS", 16)
    signals = list((randn(60, 2) * 3).split(25))
    options = {"signals": signals, "method": "remd", "min_spacing": 1, "max_iterations": 2}
    expected = mt.discretize([line(-1), line(1)], 4, **options)
    found = mt.discretize([moved(line(-1)), moved(line(1))], 4, **options)
    assert_close(found.params, expected.params, 1e-2)


def test_the_subspace_bound_needs_no_float64(moved, monkeypatch):
    monkeypatch.setattr(bound_selection, "_MIN_DEVICE_PRODUCT", 1)
    manifold = pattern_manifold()
    bank, queries = moved(mt.discretize(manifold, 2000, method="random")), noisy(manifold, 3000)[1]
    found = bank.match(queries).distance[:200]
    assert matcher_of(bank).index()._selector.selected[1].name.startswith("rank")
    assert_close(found, brute_force(manifold.prepare(queries[:200]), bank.templates).min(1))


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("rank", [0, 1, 3])
def test_principal_directions_are_orthonormal_for_dependent_rows(is_complex, rank, moved):
    rows = randn(40, rank) @ randn(rank, 500, seed=1)
    basis = make_metric("l2", is_complex).principal_directions(moved(rows), 16, 100)
    assert basis.device.type == "sim"
    basis, rows = array(basis), array(rows)
    assert_close(basis @ basis.T, np.eye(16), 2e-6)
    assert_close(rows @ basis.T @ basis, rows, 1e-4)


def test_a_few_signals_are_fitted_in_deterministic_mode(moved):
    bank = mt.discretize(moved(line(0)), 2, signals=randn(30, 2), max_iterations=1)
    assert bank.params.min() < 0 < bank.params.max()


def test_float64_queries_beyond_the_range_of_float32(moved):
    bank = moved(mt.discretize(pattern_manifold(mask=randn(24, 24) > -1), 20, method="random"))
    queries = array(bank.templates) * np.logspace(-200, 200, 20)[:, None, None]
    assert bank.match(queries).index.tolist() == list(range(20))


@pytest.mark.slow
@pytest.mark.parametrize("job", ["match", "project", "remd"])
@pytest.mark.parametrize("kind", [pattern_manifold, chirp])
def test_the_cost_does_not_grow_with_signals_or_samples(job, kind, simulated, moved, monkeypatch):
    monkeypatch.setattr(chunking, "chunk_rows", lambda *_: 10**6)
    monkeypatch.setitem(mt.search.refinement.MAX_ITERATIONS, "gauss-newton", 5)
    manifold, costs = moved(kind()), []
    for size in (20, 200):
        signals = noisy(manifold, 10 * size)[1]
        bank = mt.discretize(manifold, size, method="random")
        for _ in range(2):
            with simulated.counting() as cost:
                if job == "remd":
                    mt.discretize(manifold, size, signals=signals, method=job, max_iterations=1)
                else:
                    bank.match(signals) if job == "match" else mt.project(manifold, signals)
        costs.append(cost)
    assert 0 < costs[1].waits <= 2 * costs[0].waits
    assert costs[1].launches <= 2 * costs[0].launches
