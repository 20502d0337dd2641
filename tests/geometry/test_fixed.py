"""Equal bounds hold a parameter at that value, in every call."""

import math

import numpy as np
import pytest
import torch
from scipy import ndimage

import manitorch as mt
from manitorch import plot
from manitorch.geometry.product import ProductDomain
from tests.helpers import (
    array,
    assert_close,
    blob,
    chirp_signals,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    seeded,
)


def chirps(frequency=(500, 900), decay=(4e-3, 2e-2), **options):
    bounds = {"frequency": frequency, "rate": (5e4, 5e4), "decay": decay}
    return placed(mt.FunctionManifold(chirp_signals, mt.Domain(bounds, **options)))


def single_point(variant=0):
    return placed(mt.PatternManifold(blob(variant=variant), angle=(0.5, 0.5), scale=(1.2, 1.2)))


MANIFOLDS = {
    "pattern": lambda: pattern_manifold(shift_x=(0, 0), scale=(0.8, 0.8)),
    "object": lambda: object_manifold(angle_x=(0.3, 0.3), angle_z=(0, 0)),
    "function": lambda: chirps(periodic=["rate"]),
    "constrained": lambda: chirps(log=["rate"], where=lambda p: p[:, 0] * p[:, 2] < 12),
    "all fixed": single_point,
}


def assert_fixed(manifold, params):
    domain = manifold.domain
    is_fixed = domain.low == domain.high
    assert is_fixed.any()
    assert (params[:, is_fixed] == domain.low[is_fixed]).all()


def test_a_grid_spends_its_points_on_the_free_parameters():
    domain = placed(mt.Domain({"a": (0, 4), "b": (7, 7), "c": (0, 2)}))
    expected = [[a, 7, c] for a in (0.5, 1.5, 2.5, 3.5) for c in (0.5, 1.5)]
    for shape in (8, [4, 1, 2], [4, 3, 2]):
        assert domain.grid(shape).tolist() == expected
    assert domain.wrap([[1, 9, 1]]).tolist() == [[1, 7, 1]]
    assert domain.sample(5, seeded())[:, 1].tolist() == [7] * 5
    assert len(ProductDomain(domain, mt.Rotations()).grid(32).unique(dim=0)) == 32
    assert len(chirps(where=lambda p: p[:, 0] < 600).domain.grid(30).unique(dim=0)) == 30
    assert mt.Domain({"a": (2, 2)}).grid(3).tolist() == [[2]] * 3


def test_another_value_of_a_fixed_parameter_is_refused():
    manifold = chirps(decay=(1e-5, 1e-5))
    with pytest.raises(ValueError, match="decay=2e-05, outside"):
        mt.Bank.from_params(manifold, [[600, 5e4, 2e-5]])


@pytest.mark.parametrize("name", MANIFOLDS)
def test_projection_finds_the_free_parameters(name, implementation):
    manifold = MANIFOLDS[name]()
    manifold.check()
    truth, signals = noisy(manifold, 8, noise=1e-4)
    found = mt.project(manifold, signals)
    assert_fixed(manifold, found.params)
    assert (
        manifold.domain.difference(found.params, truth).abs() <= manifold.domain.width / 100
    ).all()
    assert found.converged.all()


def test_a_signal_at_another_value_does_not_move_the_parameter(implementation):
    signals = pattern_manifold(angle=None, shift_y=None, scale=(0.5, 2))([[1.0, 1.3]])
    manifold = pattern_manifold(angle=None, shift_y=None, scale=(1, 1))
    line = manifold.domain.grid(2000)
    best = line[(manifold(line) - signals).flatten(1).norm(dim=1).argmin()]
    for options in ({}, {"init": [1.0, 1.3]}, {"method": "gradient"}):
        found = mt.project(manifold, signals, **options)
        assert_fixed(manifold, found.params)
        assert_close(found.params[0], best, 0.02)


@pytest.mark.parametrize("name", MANIFOLDS)
def test_a_bank_is_fitted_saved_and_drawn(name, tmp_path):
    manifold = MANIFOLDS[name]()
    signals = noisy(manifold, 16, noise=1e-4)[1]
    mt.discretize(manifold, 4, signals=signals).save(tmp_path / "bank")
    bank = mt.Bank.load(tmp_path / "bank", manifold, device=manifold.device)
    assert mt.Bank.load(tmp_path / "bank").manifolds[0].domain.bounds == manifold.domain.bounds
    assert_fixed(manifold, bank.params)
    assert not bank.doubtful(signals).any()
    (axes,) = plot.cells(bank, None if name == "all fixed" else signals).axes
    free = [name for name, (low, high) in manifold.domain.bounds.items() if low < high]
    assert [axes.get_xlabel(), axes.get_ylabel()] == [*(free or ["angle"]), ""][:2]


def test_a_large_bank_is_the_lattice_of_the_free_parameters():
    fixed = mt.discretize(pattern_manifold(shift_x=(0, 0), scale=(1, 1)), 600)
    left_out = mt.discretize(pattern_manifold(shift_x=None), 600)
    assert fixed.history.reason == left_out.history.reason
    assert_close(fixed.params[:, [0, 2]].mean(0), left_out.params.mean(0), 0.05)


def test_classes_that_are_single_points():
    manifolds = [single_point(0), single_point(2)]
    signals = torch.cat([noisy(manifold, 10)[1] for manifold in manifolds])
    labels = [0] * 10 + [1] * 10
    for bank in (
        mt.learn(manifolds, 2, signals=signals, labels=labels),
        mt.discretize(manifolds, 3, signals=signals, labels=labels, method="mdpa"),
    ):
        assert_fixed(manifolds[0], bank.params)
        assert bank.predict(signals, refine=True).tolist() == labels


def test_a_fixed_pose_renders_and_aligns_as_scipy_does():
    pattern = array(blob(48, 48))
    manifold = placed(mt.PatternManifold(pattern, angle=(0.5, 0.5), normalize="none"))
    params = manifold.domain.grid(1)
    rotated = ndimage.rotate(pattern, math.degrees(0.5), reshape=False, order=1)
    assert_close(manifold(params)[0], rotated, 1e-4)
    assert_close(manifold.align(rotated[np.newaxis], params)[0], pattern, 0.06)
