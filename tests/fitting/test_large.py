"""Banks of thousands, against what the theory of quantization allows."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import manitorch as mt
from manitorch.core import devices
from manitorch.fitting.placement.neighbours import NeighbourGraph
from manitorch.manifolds.base import model_of
from tests.helpers import (
    brute_force,
    crystal,
    decays,
    noisy,
    pattern_manifold,
    placed,
    randn,
    waves,
)

SQUARE = {"x": (0, 1), "y": (0, 1)}
HEXAGON = 5 / (18 * math.sqrt(3))  # the mean squared distance within one of unit area


def plain(function, bounds, **options):
    return placed(mt.FunctionManifold(function, mt.Domain(bounds, **options), normalize="none"))


def distances(bank):
    return bank.match(noisy(bank.manifolds[0], 6000, noise=0, seed=9)[1]).distance


def test_a_flat_manifold_gets_a_lattice_in_the_shape_of_its_signals():
    bank = mt.discretize(plain(lambda p: p * p.new_tensor([4, 1]), SQUARE), 1600)
    assert [len(axis.unique()) for axis in bank.params.cpu().T] == [80, 20]
    assert "even grid" in bank.history.reason


def test_cells_in_a_disc_come_close_to_hexagons():
    disc = plain(lambda p: p * 1, SQUARE, where=lambda p: (p - 0.5).norm(dim=1) < 0.5)
    bank = mt.discretize(disc, 1500)
    assert 1 < distances(bank).square().mean() / (HEXAGON * math.pi / 4 / 1500) < 1.13
    assert bank.history.errors[-1] < bank.history.errors[0]


def test_templates_crowd_where_the_signal_changes_fast():
    bank = mt.discretize(plain(lambda p: (4 * p).exp(), SQUARE), 2000)
    # Zador's bound: the signals have the density 1 / (16 u v) on the square from 1 to e ** 4.
    least = HEXAGON * (math.e**2 - 1) ** 4 / 2000
    assert 0.95 < distances(bank).square().mean() / least < 1.2


def short_waves():
    return placed(mt.FunctionManifold(lambda p: waves().render(p)[:, ::8], waves().domain))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [pattern_manifold, waves, short_waves, decays, crystal])
def test_any_manifold_gets_its_count_and_beats_random(kind):
    bank, random = (mt.discretize(kind(), 777, method=m) for m in ("auto", "random"))
    assert len(bank.params.cpu().unique(dim=0)) == 777
    assert distances(bank).mean() < 0.92 * distances(random).mean()


@pytest.mark.slow
def test_a_seed_repeats_the_fit_and_an_earlier_bank_grows():
    first, again, other = (mt.discretize(decays(), 600, seed=seed) for seed in (0, 0, 1))
    assert torch.equal(first.params, again.params)
    assert not torch.equal(first.params, other.params)
    for start in (mt.discretize(decays(), 5), first):
        grown = mt.discretize(decays(), 1200, init=start)
        assert distances(grown).mean() < 0.76 * distances(first).mean()


class ValueCounter(TorchDispatchMode):
    """Counts the values that all operators write, which a search's table of distances dominates."""

    values = 0

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = op(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not op.is_view:
            self.values += result.numel()
        return result


def fit_and_count(manifold, size):
    with ValueCounter() as counter:
        return mt.discretize(manifold, size), counter.values


def test_the_work_grows_with_the_size_and_no_faster(monkeypatch):
    monkeypatch.setattr(devices, "_HOSTS", ())  # a kernel's work would go uncounted
    curved = plain(lambda p: (4 * p).exp(), SQUARE)
    small, large = (fit_and_count(curved, size)[1] for size in (1000, 4000))
    assert large < 5 * small


@pytest.mark.parametrize("size", [128, 256, 512])
@pytest.mark.slow
def test_one_more_template_changes_work_and_quality_little(size):
    (before, work_before), (after, work_after) = (
        fit_and_count(decays(), count) for count in (size, size + 1)
    )
    assert 1 / 1.5 < work_after / work_before < 1.5
    assert 0.97 < distances(after).mean() / distances(before).mean() < 1.03


@pytest.mark.parametrize("flat", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_tolerance_may_take_more_than_4096(flat):
    square = plain(lambda p: p * 1, SQUARE, where=None if flat else lambda p: p[:, 0] < 2)
    bank = mt.discretize(square, tolerance=0.008)
    # Discs cannot cover more than their area, and a square lattice needs 1.1 of it for 95%.
    assert 0.95 < len(bank) * math.pi * 0.008**2 < 1.3
    assert float((distances(bank) <= 0.008).double().cpu().mean()) == pytest.approx(0.95, abs=0.015)


@pytest.mark.slow
def test_a_tolerance_stops_at_max_size_and_3000_templates_take_less_work_than_1000():
    work = {}
    for size in (1000, 3000):
        with pytest.warns(UserWarning, match="raise max_size"), ValueCounter() as counter:
            bank = mt.discretize(decays(), tolerance=1e-4, max_size=size)
        assert (len(bank), bank.history.reason) == (size, "size limit")
        work[size] = counter.values
    assert work[3000] < 0.75 * work[1000]


def test_a_walk_among_neighbours_finds_the_nearest_centre():
    centres, points = placed(randn(5000, 3)), placed(randn(2000, 3, seed=1))
    owners = NeighbourGraph(
        model_of(plain(lambda p: p * 1, {**SQUARE, "z": (0, 1)})), centres
    ).search(points)
    assert (owners.cpu().numpy() == brute_force(points, centres).argmin(1)).mean() > 0.95
