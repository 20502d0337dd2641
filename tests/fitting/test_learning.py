import copy
import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from manitorch.fitting.context import FitContext
from manitorch.fitting.learning import templates
from manitorch.fitting.learning.augmentation import PoseAugmenter
from manitorch.fitting.ranks import Ranks
from manitorch.fitting.softmax import softmax_loss
from tests import helpers
from tests.helpers import array, assert_close, blob, noisy, pattern_manifold, placed, randn, seeded

SHIFTS = {"shift_x": (-2, 2), "shift_y": (-2, 2)}


def run():
    return FitContext(Ranks(), seeded())


def accuracy(bank, signals, labels, refine=False):
    return float((bank.predict(signals, refine).cpu() == labels).float().mean())


def labelled(manifolds, counts, noise=0.01, seed=0):
    pairs = enumerate(zip(manifolds, counts, strict=True))
    signals = [noisy(manifold, count, noise, seed + i)[1] for i, (manifold, count) in pairs]
    return torch.cat(signals), torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))


def flawed(**options):
    """The blob with noise and a spot that no image of it has."""
    pattern = blob() + 0.08 * randn(24, 24).abs() * (blob() > 0)
    pattern[5:8, 10:13] += 0.6
    return placed(mt.PatternManifold(pattern, **SHIFTS | options))


@pytest.fixture(scope="module")
def few():
    """Two close classes, six images of each, and one more that stands for both."""
    truths = [pattern_manifold(0), pattern_manifold(1)]
    given = {"a": flawed(), "b": flawed()}
    signals, labels = labelled(truths, [6, 6])
    before = copy.deepcopy(given)
    bank = mt.learn(given, 48, signals=signals, labels=labels)
    return bank, given, before, (signals, labels), labelled(truths, [150, 150], seed=9)


def test_a_few_images_classify_poses_that_they_never_showed(few):
    bank, given, _, (signals, labels), (test, truth) = few
    nearest = labels[helpers.brute_force(test, signals).argmin(1)]
    assert accuracy(bank, test, truth) > 0.85 > 0.6 > (nearest == truth).float().mean()
    assert accuracy(mt.discretize(given, 48, method="grid"), test, truth) < 0.6


def test_the_given_manifolds_are_left_alone(few):
    bank, given, before, _, _ = few
    for learned, name in zip(bank.manifolds, given, strict=True):
        assert learned is not given[name]
        assert learned.domain.bounds == given[name].domain.bounds
        assert torch.equal(given[name].pattern, before[name].pattern)


def test_a_learned_bank_matches_exactly_and_its_params_describe_its_templates(few):
    bank, _, _, _, (test, _) = few
    distances = helpers.brute_force(bank.manifolds[0].prepare(test), bank.templates)
    assert_close(bank.match(test).distance, distances.min(1))
    assert_close(bank.templates.flatten(1).norm(dim=1), np.ones(48))
    for label, manifold in enumerate(bank.manifolds):
        own = bank.labels == label
        gaps = (manifold(bank.params[own]) - bank.templates[own]).flatten(1).norm(dim=1)
        assert_close(bank.offsets[own], gaps)
        assert_close(gaps, mt.project(manifold, bank.templates[own]).distance, atol=1e-3)
    assert (bank.history.method, bank.history.signals) == ("learn", 12)
    assert bank.history.errors[-1] == 0


def test_refining_mends_classes_where_the_patterns_are_sure(few):
    bank, _, _, _, (test, truth) = few
    refined = mt.evaluate(bank, test, truth, refine=True).accuracy
    assert refined > accuracy(bank, test, truth) + 0.02
    assert bank.match(test, refine=True).distance.mean() < 0.8 * bank.match(test).distance.mean()
    assert bank.doubtful(test).float().mean() < 0.25
    assert bank.doubtful(placed(randn(5, 24, 24))).all()


def test_the_given_pattern_cannot_replace_the_learned_one_in_a_file(few, tmp_path):
    bank, given, _, _, _ = few
    bank.save(tmp_path / "bank")
    mt.Bank.load(tmp_path / "bank", list(bank.manifolds), device=bank.params.device)
    with pytest.raises(ValueError, match="the file holds its learned copy"):
        mt.Bank.load(tmp_path / "bank", given, device=bank.params.device)


def test_the_plot_shows_each_pattern_beside_the_given_one(few):
    bank, given, _, _, _ = few
    figure = mt.plot.patterns(bank, dict(reversed(given.items())))
    for axes, manifold in zip(figure.axes, [*given.values(), *bank.manifolds], strict=True):
        upright = manifold([[0.0, 0, 0]])[0]
        assert_close(axes.images[0].get_array(), upright / upright.max())
    with pytest.raises(ValueError, match="given has 1 manifolds"):
        mt.plot.patterns(bank, given["a"])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize": "zncc", "mask": ndimage.binary_dilation(blob() > 0, iterations=5)},
        {"normalize": "none"},
        {"scale": (0.8, 1.2), "shift_y": None},
        {"size": (14, 14)},
    ],
    ids=["l2", "masked zncc", "none", "scale", "cropped"],
)
def test_one_class_learns_the_pattern_at_the_given_pose_zero(options):
    truth, given = pattern_manifold(**options), flawed(**options)
    signals = noisy(truth, 40, noise=0.01)[1]
    signals[:3] = placed(randn(3, *truth.signal_shape)).abs() * signals.max()  # strays
    bank = mt.learn(given, 4, signals=signals)
    params, test = noisy(truth, 30, noise=0, seed=1)
    before, after = (mt.project(manifold, test) for manifold in (given, bank.manifolds[0]))
    assert after.distance.mean() < 0.35 * before.distance.mean()
    assert truth.domain.difference(after.params, params).abs().median(0).values.max() < 0.15
    assert bank.offsets is None
    assert_close(bank.templates, bank.manifolds[0](bank.params))


def test_a_pattern_in_colour_and_off_centre_keeps_its_pose_zero():
    colours = torch.stack([blob(), blob(variant=1), blob().flip(0)]).roll((2, -3), (1, 2))
    truth = placed(mt.PatternManifold(colours, **SHIFTS, center="mass"))
    speckled = colours + 0.3 * randn(3, 24, 24) * colours
    given = placed(mt.PatternManifold(speckled, **SHIFTS, center="mass"))
    learned = mt.learn(given, 2, signals=noisy(truth, 20, noise=0.002)[1]).manifolds[0]
    assert not torch.equal(learned.pattern, given.pattern)
    assert_close(mt.project(learned, given([[0.0, 0, 0]])).params, [[0, 0, 0]], atol=0.15)


def test_a_pattern_that_no_average_improves_stays():
    given = pattern_manifold()
    learned = mt.learn(given, 2, signals=noisy(given, 10, noise=0.03)[1]).manifolds[0]
    assert learned is not given
    assert torch.equal(learned.pattern, given.pattern)


def test_several_looks_uneven_classes_one_image_and_wrong_labels():
    spots = [blob(), blob(variant=2), blob().flip(1), blob().T]
    turns = {"angle": (-0.6, 0.6), "shift_x": (-1, 1)}
    looks = [placed(mt.PatternManifold(spot, **turns)) for spot in spots]
    classes = torch.tensor([0, 1, 0, 2])
    signals, look = labelled(looks, [150, 15, 50, 1])
    labels = classes[look]
    labels[:150:25] = 1  # these are 6 of that class's 21
    bank = mt.learn([looks[0], looks[1], looks[3]], [6, 3, 3], signals=signals, labels=labels)
    assert bank.labels.tolist() == [0] * 6 + [1] * 3 + [2] * 3
    for seed, (manifold, label) in enumerate(zip(looks, classes, strict=True)):
        test = noisy(manifold, 100, seed=20 + seed)[1]
        assert accuracy(bank, test, label, refine=True) >= accuracy(bank, test, label) > 0.93


def letters(shift):
    """An L and a T, at any angle."""
    images = np.zeros((2, 20, 20), np.float32)
    images[0, 4:16, 6:9] = images[0, 13:16, 6:14] = 1
    images[1, 4:7, 4:16] = images[1, 4:16, 9:12] = 1
    ranges = {"shift_x": shift, "shift_y": shift}
    return images, [placed(mt.PatternManifold(image, **ranges)) for image in images]


@pytest.mark.parametrize(("count", "shift"), [(3, None), (40, None), (3, (-1, 1))])
@pytest.mark.slow
def test_upright_examples_leave_every_angle_covered(count, shift):
    images, manifolds = letters(shift)
    upright = images.repeat(count, 0) + 0.02 * array(randn(2 * count, 20, 20))
    bank = mt.learn(manifolds, 32, signals=upright, labels=np.arange(2).repeat(count))

    angles = np.linspace(0, 360, 60, endpoint=False)
    rotated = [ndimage.rotate(x, angle, reshape=False, order=1) for x in images for angle in angles]
    queries, truth = np.stack(rotated), torch.arange(2).repeat_interleave(60)
    assert accuracy(bank, queries, truth) >= accuracy(mt.discretize(manifolds, 32), queries, truth)


def test_settings_are_judged_on_given_signals_alone(monkeypatch):
    counts, margins = [], templates.margins

    def counting_margins(points, *arguments):
        counts.append(len(points))
        return margins(points, *arguments)

    monkeypatch.setattr(templates, "margins", counting_margins)
    images, manifolds = letters(None)
    mt.learn(manifolds, 4, signals=images.repeat(15, 0), labels=np.arange(2).repeat(15))
    assert set(counts) == {6, 30}  # the held-out fifth, and then all for the history


def test_re_posing_is_dropped_where_the_pose_tells_the_class():
    turning = pattern_manifold(shift_x=None, shift_y=None)
    angles = torch.rand(900, 1, generator=seeded(), device="cpu") * 1.2
    signals, labels = turning(angles), (angles[:, 0] / 0.2).long() % 2  # the classes alternate
    bank = mt.learn([turning, turning], 8, signals=signals[:600], labels=labels[:600])
    assert "steps on the given signals" in bank.history.reason
    assert accuracy(bank, signals[600:], labels[600:], refine=True) > 0.95


@pytest.mark.parametrize("scale", [1e-9, 1e6])
def test_unnormalized_templates_leave_the_manifold_at_any_scale(scale):
    def points(t):
        return scale * torch.cat([t, torch.full_like(t, 50)], dim=1)

    line = placed(mt.FunctionManifold(points, mt.Domain({"t": (-10, 10)}), normalize="none"))
    along, labels = 4 * randn(400, 1), torch.arange(400) % 2
    across = 50 + along.mul(0.4).sin() + labels[:, None] - 0.5 + 0.1 * randn(400, 1, seed=1)
    signals = scale * torch.cat([along, across], dim=1)
    bank = mt.learn([line, line], 12, signals=signals[:200], labels=labels[:200])
    assert accuracy(bank, signals[200:], labels[200:]) > 0.93
    assert_close(bank.params[:, 0], (bank.templates[:, 0] / scale).clamp(-10, 10), atol=1e-2)


def test_refining_leaves_classes_alone_where_the_manifolds_mislead():
    lines = [helpers.line(0), helpers.line(1)]
    labels = torch.arange(200) % 2
    signals = torch.cat(
        [randn(200, 1), 0.8 - 0.6 * labels[:, None] + 0.03 * randn(200, 1, seed=1)], 1
    )
    bank = mt.learn(lines, 4, signals=signals[:100], labels=labels[:100])
    assert accuracy(bank, signals[100:], labels[100:], refine=True) > 0.97
    assert bank.doubtful([[0, 0.8], [0, 0.2], [0, 9]]).tolist() == [False, False, True]
    bank.overrule = 1
    assert accuracy(bank, signals[100:], labels[100:], refine=True) == 0


def test_a_seed_fixes_the_bank_and_a_stream_gives_the_same():
    manifolds = [helpers.chirp(), helpers.chirp()]
    signals, labels = labelled(manifolds, [8, 8])
    batches = list(zip(signals.split(5), labels.split(5), strict=True))
    state = torch.get_rng_state()
    with torch.inference_mode():
        whole = mt.learn(manifolds, 2, signals=signals, labels=labels)
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(mt.learn(manifolds, 2, signals=batches).templates, whole.templates)
    assert not torch.equal(mt.learn(manifolds, 2, signals=batches, seed=1).params, whole.params)


def test_equal_and_blank_signals_give_finite_templates():
    manifolds = [helpers.circle(), helpers.circle()]
    for signals in (torch.ones(10, 2), torch.zeros(10, 2)):
        bank = mt.learn(manifolds, 4, signals=signals, labels=[0, 1] * 5)
        assert bank.templates.isfinite().all()
        assert bank.params.isfinite().all()
    bank = mt.learn(pattern_manifold(), 2, signals=torch.zeros(2, 24, 24))
    assert bank.templates.isfinite().all()


@pytest.mark.parametrize(
    "change",
    [
        {"size": 1},
        {"size": [2]},
        {"size": 2.5},
        {"size": 10**12},
        {"seed": -1},
        {"group": "world"},
        {"labels": [0, 1, 2, 0]},
        {"labels": [0, 1]},
        {"signals": torch.ones(4, 3)},
        {"signals": torch.full((4, 2), math.nan)},
        {"signals": torch.ones(0, 2), "labels": []},
        {"manifolds": []},
    ],
)
def test_bad_input_gets_the_errors_of_discretize(change):
    good = {"manifolds": [helpers.circle()] * 2, "size": 4, "signals": torch.ones(4, 2)}
    messages = []
    for fit in (mt.discretize, mt.learn):
        with pytest.raises((ValueError, TypeError)) as caught:
            fit(**good | {"labels": [0, 1, 0, 1]} | change)
        messages.append((caught.type, str(caught.value)))
    assert messages[0] == messages[1]


def test_learning_needs_signals_and_says_which_class_has_none():
    lines = {"low": helpers.line(0), "high": helpers.line(1)}
    with pytest.raises(ValueError, match="learn needs signals"):
        mt.learn(lines, 2, signals=None)
    with pytest.warns(UserWarning, match="class 'high' has no training signals"):
        bank = mt.learn(lines, 2, signals=noisy(lines["low"], 30)[1], labels=["low"] * 30)
    assert bank.predict([[0, 0.1], [0, 0.9]]).tolist() == [0, 1]


def test_a_re_posed_image_is_the_image_moved_and_not_the_pattern():
    manifold, other = pattern_manifold(0), pattern_manifold(1)
    augmenter = PoseAugmenter(manifold, noisy(other, 8, noise=0)[1].flatten(1), run())
    sources = torch.arange(8, device=manifold.device).repeat(4)
    for shown in (augmenter.jitter(sources), augmenter.resample_poses(sources)):
        shown = shown.view(-1, 24, 24)
        distances = [mt.project(m, shown).distance.median() for m in (other, manifold)]
        assert distances[0] < 0.25 * distances[1]


def test_a_rolled_view_is_a_view_of_the_same_mesh():
    views = helpers.object_manifold(normalize="zncc", angle_x=None, angle_y=None)
    rows = views([[0.0]]).flatten(1)
    rolled = PoseAugmenter(views, rows, run()).jitter(rows.new_zeros(8, dtype=torch.long))
    found = mt.project(views, rolled.view(8, 24, 24))
    assert found.distance.max() < 0.15 < found.params.std()


def test_the_pulls_are_the_gradient_of_the_stated_loss():
    scores, same = (3 * randn(20, 6)).double().requires_grad_(), torch.arange(6) < 2
    margin = scores[:, :2].logsumexp(1) - scores[:, 2:].logsumexp(1)
    expected = -(margin.sigmoid() + 0.01).log()
    expected.sum().backward()
    losses, negative_gradients = softmax_loss(scores.detach(), same, 0.01, 1)
    assert_close(losses[:, 0], expected, 1e-9)
    assert_close(negative_gradients, -array(scores.grad), 1e-9)
