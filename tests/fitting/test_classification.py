"""CMD, MDSA, MDPA, DMD and auto."""

import itertools
import math

import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.bank import class_params
from manitorch.fitting.classification import annealing, gradients, swaps
from manitorch.fitting.classification.distance_table import DistanceTable, TemplateId
from manitorch.fitting.classification.swaps import table_loss
from manitorch.fitting.paper.cmd import line_steps, optimize_template
from manitorch.fitting.paper.deletion import deletion_order
from manitorch.fitting.paper.dmd import try_transfer
from manitorch.fitting.paper.mdpa import prune_grid
from tests.helpers import (
    assert_close,
    brute_force,
    circle,
    line,
    noisy,
    object_manifold,
    on_circle,
    pattern_manifold,
    placed,
    randn,
    table_of,
    two_classes,
)

JOINT = ("cmd", "mdsa", "mdpa", "dmd", "auto")


def accuracy(bank, signals, labels):
    return float((bank.predict(signals).cpu() == labels).double().mean())


@pytest.mark.usefixtures("implementation")
def test_the_pull_wins_back_theta():
    table = table_of([line(0), line(2)], [[-5], [0]], [[3, 0], [4, 0], [0, 2]], [0, 0, 1])
    assert table.mistakes() == 2
    assert optimize_template(table, TemplateId(0, 0), line_steps(table))
    assert table.mistakes() == 0
    assert table.params[0].item() > -5


@pytest.mark.usefixtures("implementation")
def test_the_push_gives_up_phi():
    table = table_of([line(0), line(2)], [[0], [4]], [[1, 2], [-3, 0]], [1, 0])
    assert optimize_template(table, TemplateId(0, 0), line_steps(table))
    assert table.mistakes() == 0
    assert table.params[0].item() < 1 - math.sqrt(5)


@pytest.mark.usefixtures("implementation")
def test_a_step_that_gains_nothing_is_not_taken():
    table = table_of([line(0), line(2)], [[1], [0]], [[0, 1.9]], [0])
    assert not optimize_template(table, TemplateId(0, 0), line_steps(table))
    assert table.params[0].item() == 1


@pytest.mark.usefixtures("implementation")
def test_the_pull_goes_the_short_way_round():
    signals = on_circle(torch.tensor([[-3.0], [-2.5]]))
    table = table_of([circle(), circle()], [[2.4], [-2.5]], signals, [0, 1])
    assert optimize_template(table, TemplateId(0, 0), line_steps(table))
    # Its first winning step is just short of the wrap; the long way would end beyond -3.
    assert 2.78 < table.params[0].item() < math.pi


@pytest.mark.usefixtures("implementation")
def test_a_transfer_that_helps_is_accepted():
    signals = [[-6, 0], [-6, 0], [6, 0], [0, 1], [0, 1], [0, 1]]
    table = table_of([line(0), line(1)], [[-6], [0, -10]], signals, [0, 0, 0, 1, 1, 1])
    after = try_transfer(table, donor=TemplateId(1, 1), poor=TemplateId(0, 0))
    assert (table.mistakes(), after.mistakes()) == (1, 0)
    assert_close(after.params[0][:, 0], [-6, 6], 1e-3)
    assert_close(after.params[1][:, 0], [0])


@pytest.mark.usefixtures("implementation")
def test_a_transfer_that_harms_is_undone_whole():
    signals = [[-8, 0], [-8, 0], [3, 0], *[[-3, 1], [8, 1]] * 3]
    table = table_of([line(0), line(1)], [[-8], [-3, 8]], signals, [0] * 3 + [1] * 6)
    assert try_transfer(table, donor=TemplateId(1, 1), poor=TemplateId(0, 0)) is table
    assert [own.flatten().tolist() for own in table.params] == [[-8], [-3, 8]]
    assert table.mistakes() == 1


def test_deletion_prefers_small_theta_then_no_harm():
    signals = [[-8, 0], [4, 0], [-6, 1], [4, 1]]
    table = table_of([line(0), line(1)], [[-8, 0, -10], [4, -6]], signals, [0, 0, 1, 1])
    assert deletion_order(table, min_counts=[1, 2]) == [(0, 2), (0, 0), (0, 1)]


def thinned_by_brute_force(distances, classes, labels, size, floors):
    """The paper's deletions, each counted afresh: the samples that are left."""
    left = list(range(len(classes)))

    def wrong(samples):
        return classes[samples][distances[samples].argmin(0)] != labels

    def worth(sample):
        own = np.array([other for other in left if classes[other] == classes[sample]])
        served = (own[distances[own].argmin(0)] == sample) & (labels == classes[sample])
        rest = [other for other in left if other != sample]
        return (served & wrong(left)).sum(), wrong(rest).sum(), served.sum()

    while len(left) > size:
        spare = [s for s in left if (classes[left] == classes[s]).sum() > floors[classes[s]]]
        left.remove(min(spare, key=worth))
    return left


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("floors", [(1, 1, 1), (1, 4, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_thinning_deletes_what_brute_force_would(floors, seed):
    classes, places = np.repeat([0, 1, 2], [9, 14, 6]), 4 * randn(29, seed=seed)
    signals, labels = randn(120, 2, seed=9) * torch.tensor([4, 1]), np.arange(120) % 3
    params = [places[classes == label].tolist() for label in range(3)]
    table = table_of([line(0), line(1), line(2)], params, signals, labels)
    distances = brute_force(np.stack([places, classes], 1), signals)
    left = thinned_by_brute_force(distances, classes, labels, 7, floors)
    assert_close(torch.cat(prune_grid(table.signals, table.params, 7, floors))[:, 0], places[left])


@pytest.mark.parametrize("method", ["mdpa", "dmd", "auto"])
def test_the_class_that_needs_more_gets_more(method):
    # Class 0 has clusters on both sides of class 1's, and far out.
    centres = torch.tensor([[-6.0, 0], [6, 0], [0, 0.5]]).repeat_interleave(40, 0)
    signals, labels = centres + 0.1 * randn(120, 2), torch.arange(120) // 80
    manifolds = [line(0), line(0.5)]
    start = mt.Bank.from_params(manifolds, [[[-6.0]], [[-0.1], [0.1]]])
    options = {"signals": signals, "labels": labels, "method": method, "init": start}
    bank = mt.discretize(manifolds, 3, **options)
    assert bank.labels.tolist() == [0, 0, 1]
    assert accuracy(bank, signals, labels) == 1
    assert mt.discretize(manifolds, [1, 2], **options).labels.tolist() == [0, 1, 1]


@pytest.mark.parametrize("method", ["cmd", "dmd", "mdsa", "mdpa"])
@pytest.mark.parametrize("seed", range(3))
def test_the_training_error_never_rises_and_is_the_true_one(method, seed):
    manifolds, signals, labels = two_classes(60, seed)
    options = {"signals": signals, "labels": labels, "seed": seed}
    bank = mt.discretize(manifolds, 7, method=method, **options)
    errors = bank.history.errors
    assert all(later <= earlier for earlier, later in itertools.pairwise(errors))
    assert_close(errors[-1], 1 - accuracy(bank, signals, labels))
    assert len(bank) == 7
    if method != "mdpa":
        start = mt.discretize(manifolds, 7, method="remd", **options)
        assert_close(errors[0], 1 - accuracy(start, signals, labels))
        assert errors[-1] < errors[0]


def test_auto_beats_cmd_on_unseen_signals():
    (manifolds, signals, labels), (_, *test) = two_classes(400), two_classes(1000, seed=1)
    banks = [
        mt.discretize(manifolds, 24, signals=signals, labels=labels, method=m)
        for m in ("cmd", "auto")
    ]
    assert accuracy(banks[1], *test) > accuracy(banks[0], *test)
    for manifold, params, label in zip(
        manifolds.values(), class_params(banks[1]), (0, 1), strict=True
    ):
        assert_close(banks[1].templates[banks[1].labels == label], manifold(params))


def test_auto_falls_back_on_cmd_when_the_smooth_loss_misleads(monkeypatch):
    manifolds, signals, labels = two_classes(300)

    def misled(table, *_):
        return DistanceTable(table.signals, [own * 0 for own in table.params])

    monkeypatch.setattr(annealing, "_anneal_round", misled)
    bank = mt.discretize(manifolds, 40, signals=signals, labels=labels)
    assert "CMD" in bank.history.reason
    assert accuracy(bank, signals, labels) > 0.7


@pytest.fixture
def three_lines():
    manifolds, signals = [line(-1), line(0), line(1)], randn(300, 2) * torch.tensor([4, 1])
    labels = (signals[:, 1] + 0.5 * randn(300, seed=1)).round().clamp(-1, 1).long() + 1
    return table_of(manifolds, [[-9, 3], [-1, 8, 8.5], [0.5, 2]], signals, labels)


def test_the_soft_gradient_points_along_finite_differences(three_lines):
    table, differences = three_lines, []
    for label, place in table.templates():
        losses = []
        for step in (1e-2, -1e-2):
            params = [own.clone() for own in table.params]
            params[label][place] += step
            losses.append(float(table_loss(DistanceTable(table.signals, params), 2.0)[0]))
        differences.append((losses[0] - losses[1]) / 2e-2)
    frames = [
        m.points_and_tangents(own)
        for m, own in zip(table.signals.manifolds, table.params, strict=True)
    ]
    found = gradients.param_gradients(table, frames, table_loss(table, 2.0)[1])
    assert_close(torch.cat(found)[:, 0], differences, 300 * 5e-4)


def test_swaps_end_where_brute_force_finds_no_better_swap(three_lines):
    table, places = three_lines, placed(torch.linspace(-8, 8, 9))[:, None]
    before = table_loss(table, 2.0)[0]
    swaps.swap_templates(table, 1, places, 2.0, fixed_counts=True)
    after = table_loss(table, 2.0)[0]
    assert after < before - 300 * 0.01
    for place, params in itertools.product(range(3), places):
        trial = table.copy()
        trial.move(TemplateId(1, place), params, table.signals.distances_at(1, params[None])[0])
        assert table_loss(trial, 2.0)[0] > after - 300 * 2e-5


@pytest.mark.parametrize("method", JOINT)
def test_manifolds_may_differ_in_kind_and_dimension(method):
    manifolds = [
        pattern_manifold(shift_y=None),
        object_manifold(),
        pattern_manifold(2, angle=None, shift_x=None),
    ]
    signals = torch.cat([noisy(manifold, 20)[1] for manifold in manifolds])
    labels = torch.arange(60) // 20
    bank = mt.discretize(
        manifolds, 8, signals=signals, labels=labels, method=method, max_iterations=2
    )
    assert bank.params.shape == (8, 3)
    assert bank.labels.unique().tolist() == [0, 1, 2]
    assert not bank.params[bank.labels == 2, 1:].any()
    assert accuracy(bank, signals, labels) > 0.6


def test_without_labels_a_signal_belongs_to_its_nearest_manifold():
    signals = [[-5, 0.9], [7, 1.1]]
    bank = mt.discretize([line(0), line(2)], 2, signals=signals, method="remd")
    assert_close(bank.params[:, 0], [-5, 7], 1e-2)


@pytest.mark.parametrize("method", ["remd", "cmd", "auto"])
def test_a_class_without_signals_warns_and_is_sampled_from_its_manifold(method):
    manifolds = {"seen": line(0), "unseen": line(30)}
    with pytest.warns(UserWarning, match="'unseen' has no training signals"):
        bank = mt.discretize(
            manifolds, [1, 2], signals=randn(9, 2), labels=["seen"] * 9, method=method
        )
    assert bank.predict([[0.0, 1], [-8, 30], [8, 30]]).tolist() == [0, 1, 1]
