"""Gradients of ``project(differentiable=True)``, against finite differences and closed forms."""

import functools

import numpy as np
import pytest
import torch
from torch import nn

import manitorch as mt
from manitorch.manifolds.pattern import sample_positions
from tests.helpers import (
    SHIFTS,
    assert_close,
    blob,
    chirp,
    circle,
    crystal,
    decays,
    network,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
    waves,
)


def gradcheck_along(function, value):
    """``gradcheck`` in three random directions, since each evaluation is a whole projection."""
    directions = randn(3, *value.shape, seed=5).to(value)
    amounts = torch.zeros(3, device=value.device, dtype=torch.float64, requires_grad=True)
    return torch.autograd.gradcheck(
        lambda c: function(value.detach() + torch.tensordot(c.to(value.dtype), directions, 1)),
        amounts,
    )


def pose_gradient(manifold, signals, column=0):
    leaf = placed(torch.as_tensor(signals)).detach().requires_grad_()
    params = mt.project(manifold, leaf, differentiable=True).params
    return torch.autograd.grad(params[:, column].sum(), leaf)[0]


@pytest.mark.parametrize(
    "make",
    [
        pattern_manifold,
        lambda: pattern_manifold(scale=(0.7, 1.3), shear=(0.1, 0.1), normalize="zncc"),
        lambda: pattern_manifold(features="edges", shift_y=None),
        lambda: chirp(normalize="none"),
        decays,
        waves,
        crystal,
    ],
    ids=["pattern", "scale", "edges", "function", "logarithmic", "complex", "rotations"],
)
def test_gradcheck_to_the_signals(make):
    manifold = make().double()

    def outputs(signals):
        found = mt.project(manifold, signals, differentiable=True)
        return found.params, found.distance, found.signals.real.flatten(1)[:, 20::100]

    assert gradcheck_along(outputs, noisy(manifold, 2, noise=0.003)[1])


def test_gradcheck_to_the_pattern_and_to_the_features():
    features = placed(network()).double()
    pattern = placed(blob()).double() + 0.01  # a centre of mass has a kink where a pixel is zero

    def make(pattern, features=None):
        return mt.PatternManifold(pattern, **SHIFTS, center="mass", features=features)

    signals = noisy(make(pattern), 1, noise=0.003)[1]

    def by_pattern(pattern):
        return mt.project(make(pattern), signals, differentiable=True).params

    def by_weight(weight):
        function = functools.partial(torch.func.functional_call, features, {"1.weight": weight})
        return mt.project(make(pattern, function), signals, differentiable=True).params

    assert gradcheck_along(by_pattern, pattern)
    assert gradcheck_along(by_weight, features[1].weight)


def test_gradcheck_where_a_kink_of_bilinear_interpolation_holds_the_minimum():
    manifold = pattern_manifold().double()
    signals = noisy(manifold, 24)[1]
    positions = sample_positions(manifold, mt.project(manifold, signals).params)
    on_kink = (positions - positions.round()).abs().flatten(1).amin(1) < 1e-7
    assert on_kink.sum() >= 2
    assert gradcheck_along(
        lambda x: mt.project(manifold, x, differentiable=True).params, signals[on_kink][:2]
    )


def test_the_angle_of_a_point_has_the_gradient_of_atan2():
    x, y = 3.0, -4.0
    assert_close(pose_gradient(circle(), [[x, y]]), [[-y / 25, x / 25]])


def test_the_option_changes_no_result():
    manifold = placed(mt.PatternManifold(nn.Parameter(blob()), **SHIFTS))
    signals = noisy(manifold, 6)[1].detach()
    plain, found = (mt.project(manifold, signals, differentiable=flag) for flag in (False, True))
    assert (plain.params.requires_grad, found.params.requires_grad) == (False, True)
    for name in ("params", "signals", "distance", "converged"):
        assert_close(getattr(found, name), getattr(plain, name), 1e-4)


def test_a_parameter_on_a_bound_stays_and_one_on_a_constraint_slides():
    def plane(**options):
        domain = mt.Domain({"x": (-2, 2), "y": (-2, 2)}, **options)
        return placed(mt.FunctionManifold(lambda p: 1 * p, domain, normalize="none"))

    assert_close(pose_gradient(plane(), [[3.0, 1.0], [1.0, 3.0]]), [[0, 0], [1, 0]])
    below = plane(where=lambda p: p.sum(1) < 1)
    assert_close(pose_gradient(below, [[1.5, 1.0], [0.0, 0.5]]), [[0.5, -0.5], [1, 0]], 0.02)


def test_blank_signals_and_undetermined_parameters_get_no_gradient():
    assert not pose_gradient(pattern_manifold(), torch.zeros(1, 24, 24)).any()
    domain = mt.Domain({"x": (-2, 2), "idle": (0, 1)})
    idle = placed(mt.FunctionManifold(lambda p: p[:, :1] * 2, domain, normalize="none"))
    assert_close(pose_gradient(idle, [[1.0]]), [[0.5]])
    assert_close(pose_gradient(idle, [[1.0]], column=1), [[0]])


def test_a_simulator_without_autograd_gets_the_gauss_newton_gradient():
    def simulate(params):
        angles = params.detach().cpu().numpy()
        return torch.from_numpy(np.hstack([np.cos(angles), np.sin(angles)])).to(params)

    manifold = placed(mt.FunctionManifold(simulate, circle().domain))
    assert_close(pose_gradient(manifold, [[3.0, -4.0]]), [[4 / 25, 3 / 25]], 1e-3)


def test_the_gradient_of_a_view_predicts_a_small_rotation():
    manifold = object_manifold(size=(40, 40))
    params = placed(torch.tensor([[0.3, -0.2, 0.1]]))
    change = manifold(params + 0.03 * params.new_tensor([0, 0, 1])) - manifold(params)
    predicted = (pose_gradient(manifold, manifold(params), column=2) * change).sum()
    assert_close(predicted, 0.03, 0.005)


def test_a_loss_on_poses_teaches_the_pattern_what_upright_is():
    truth = pattern_manifold()
    params, signals = noisy(truth, 16)
    tilted = truth.render(params.new_tensor([[0.2, 0, 0]]))[0]
    manifold = mt.PatternManifold(nn.Parameter(tilted), **SHIFTS)
    optimizer = torch.optim.SGD(manifold.parameters(), lr=4)
    errors = []
    for _ in range(8):
        found = mt.project(manifold, signals, differentiable=True).params
        errors.append(truth.domain.difference(found, params)[:, 0].square().mean())
        optimizer.zero_grad()
        errors[-1].backward()
        optimizer.step()
    assert errors[-1] < errors[0] / 10
