"""Refinement from a bank's own templates, against the projection from the grid."""

import pytest
import torch

import manitorch as mt
from manitorch.manifolds.base import model_of
from manitorch.search.grid import Sensitivity
from manitorch.search.nearest import build_index
from manitorch.search.starts import TemplateStarts
from tests.helpers import assert_close, crystal, noisy, placed, randn, seeded


def pulses(echo=0.0):
    """A pulse of any place and width in a long record, with a copy half a turn away."""

    def signals(params):
        time = torch.arange(1500, device=params.device, dtype=params.dtype) / 1500
        gaps = [(time - params[:, :1] + lag) % 1 - 0.5 for lag in (0, 0.5)]
        first, second = ((-((gap / params[:, 1:]) ** 2)).exp() for gap in gaps)
        return first + echo * second

    domain = mt.Domain({"place": (0, 1), "width": (0.01, 0.05)}, ["place"], log=["width"])
    return placed(mt.FunctionManifold(signals, domain))


def built_a_grid(manifold):
    return Sensitivity.of(model_of(manifold)).grid is not None


@pytest.mark.parametrize(("size", "needs_grid"), [(12, True), (1000, False)])
def test_only_a_coarse_bank_needs_the_grid(size, needs_grid):
    manifold = crystal("T")
    truth, signals = noisy(manifold, 100, noise=0)
    found = mt.discretize(manifold, size, method="grid").match(signals, refine=True)
    assert_close(manifold.domain.difference(found.params, truth), 0, 1e-3)
    assert built_a_grid(manifold) == needs_grid


def test_a_large_bank_in_one_corner_still_gets_the_grids_help():
    manifold = pulses()
    corner = manifold.domain.sample(4000, seeded(3))
    bank = mt.Bank.from_params(manifold, corner[corner[:, 0] < 0.3])
    assert bank.match(noisy(manifold, 100, noise=0)[1], refine=True).distance.max() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.2, 0.4, 1])
@pytest.mark.parametrize("echo_height", [0, 0.95])
def test_a_fine_bank_finds_the_best_point_under_noise(correlation, echo_height):
    manifold = pulses(echo_height)
    signals = noisy(manifold, 200, ((correlation**-2 - 1) / 1500) ** 0.5)[1]
    found = mt.discretize(manifold, 400, method="random", seed=1).match(signals, refine=True)
    assert not built_a_grid(manifold)
    dense = mt.discretize(manifold, method="grid", shape=[500, 12]).match(signals)
    assert (found.distance > dense.distance + 1e-4).sum() <= 1
    assert (found.distance > mt.project(manifold, signals).distance + 1e-4).sum() <= 1


def test_a_start_beyond_the_best_point_is_not_passed_over():
    """The nearest template lies in a shallow dip, and the best point halfway to the next one."""

    def signals(params):
        depths = [(0.5, 0.02, 0.9), (0.535, 0.004, 0.3)]
        height = sum(h * (-(((params - x) / w) ** 2)).exp() for x, w, h in depths)
        return torch.cat([0.1 * params, height], dim=1)

    ridge = placed(mt.FunctionManifold(signals, mt.Domain({"x": (0, 1)}), normalize="none"))
    places, target = placed(torch.tensor([[0.535], [0.475]])), placed(torch.tensor([[0.05, 1]]))
    own = model_of(ridge)
    starts = TemplateStarts(own, build_index(own, own.points(places)), places, on_manifold=True)
    starts._covering_radius = 1.0
    assert_close(starts.project(target, slice(None), *starts._index.search(target, 2)), 0.5, 1e-3)


def test_an_edited_manifold_is_judged_again():
    class Tones(mt.Manifold):
        def __init__(self):
            super().__init__(mt.Domain({"rate": (10, 60)}))
            self.register_buffer("time", torch.linspace(0, 1, 200))

        def render(self, params):
            return (params * self.time).sin()

    manifold = placed(Tones())
    bank = mt.discretize(manifold, 300, method="grid")
    for _ in range(2):
        truth, signals = noisy(manifold, 50, noise=0)
        assert_close(bank.match(signals, refine=True).params, truth, 1e-2)
        manifold.time += 0.3 * randn(200).to(manifold.time)
