"""One suite over every kind of manifold."""

import copy
import math
import pickle

import pytest
import torch

import manitorch as mt
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.search.refinement import refine_params
from tests.helpers import (
    PLACE,
    PROJECTIVE,
    assert_close,
    blob,
    chirp,
    circle,
    network,
    noisy,
    object_manifold,
    on_circle,
    pattern_manifold,
    placed,
    randn,
    seeded,
)

KINDS = {
    "pattern": pattern_manifold,
    "zncc and mask": lambda: pattern_manifold(normalize="zncc", mask=randn(24, 24) > -1),
    "scaled, unnormalized": lambda: pattern_manifold(scale=(0.6, 1.3), normalize="none"),
    "enlarged": lambda: pattern_manifold(scale=(1, 1.4), angle=(0, 1), normalize="none"),
    "colour, not square": lambda: placed(
        mt.PatternManifold(
            torch.stack([blob(variant=v) for v in range(3)]), (26, 32), center="mass"
        )
    ),
    "hardly shrunk": lambda: pattern_manifold(scale=(0.95, 1.2), mask=randn(24, 24) > -1),
    "features": lambda: pattern_manifold(features=network()),
    "projective": lambda: pattern_manifold(center="mass", **PROJECTIVE),
    "sheared": lambda: pattern_manifold(aspect=(0.7, 1.4), shear=(-0.3, 0.3), normalize="zncc"),
    "edges": lambda: pattern_manifold(features="edges", mask=torch.arange(24) > 2),
    "object": object_manifold,
    "perspective": lambda: object_manifold(camera_distance=3, angle_x=None, normalize="zncc"),
    "every side": lambda: object_manifold(rotations=mt.Rotations()),
    "circle": circle,
    "chirp": chirp,
}


@pytest.fixture(params=KINDS)
def manifold(request):
    return KINDS[request.param]()


def test_passes_its_own_check(manifold):
    assert manifold.check() is None


@pytest.mark.parametrize("count", [0, 1, 70])
def test_any_batch_has_the_right_shape_and_place(manifold, count):
    signals = manifold(manifold.domain.sample(count, seeded()).cpu().double().numpy())
    assert signals.shape == (count, *manifold.signal_shape)
    assert (signals.device, signals.dtype) == (PLACE["device"], PLACE["dtype"])


def test_its_signals_are_already_prepared_unless_it_has_features(manifold):
    params = manifold.domain.sample(9, seeded())
    signals = manifold(params)
    if model_of(manifold).metric.features is None:
        assert torch.equal(manifold.prepare(signals), signals)
    else:
        assert torch.equal(signals, manifold.render(params))


@pytest.mark.parametrize("iterations", [1, 2, 3, 100])
@torch.no_grad()
def test_kernels_equal_the_plain_code(manifold, iterations):
    params, signals = noisy(manifold, 12)
    assert_close(model_of(manifold).points(params), manifold.prepare(manifold(params)).flatten(1))
    manifold, width = manifold.double(), manifold.domain.width
    owners, targets = (
        torch.arange(18, device=params.device) % 12,
        manifold.prepare(signals).flatten(1),
    )
    starts = params[owners] + 0.04 * width * randn(18, len(width)).to(width)
    starts = manifold.domain.wrap(starts)
    found = refine_params(model_of(manifold), targets, starts, owners, iterations=iterations)
    expected = refine_params(
        ManifoldModel(manifold._definition()), targets, starts, owners, iterations=iterations
    )
    assert_close(found.cost, expected.cost, 1e-6)
    assert_close(manifold.domain.difference(found.params, expected.params) / width, 0, 1e-4)
    assert found.converged.tolist() == expected.converged.tolist()


def test_its_points_project_on_themselves(manifold):
    signals = manifold(manifold.domain.sample(20, seeded()))
    assert mt.project(manifold, signals).distance.quantile(0.9) < 1e-3 + 20 * manifold._roughness


def test_copies_and_casts_give_the_same_signals(manifold):
    params = manifold.domain.sample(3, seeded())
    for duplicate in (copy.deepcopy(manifold), pickle.loads(pickle.dumps(manifold))):
        assert torch.equal(duplicate(params), manifold(params))
        assert duplicate.double()(params).dtype == torch.float64
        assert_close(duplicate(params), manifold(params), 1e-4 + 5 * manifold._roughness)


def test_bad_params_are_named(manifold):
    params = manifold.domain.sample(3, seeded())
    with pytest.raises(ValueError, match=manifold.domain.names[0]):
        manifold(params[0])
    params[1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"params\[1\]"):
        manifold(params)


@pytest.mark.parametrize(
    ("function", "high", "fault"),
    [
        (on_circle, 3.0, "periodic, but"),
        (lambda p: on_circle(p.detach()), math.tau, "autograd does not reach"),
        (lambda p: on_circle(p + p.mean()), math.tau, "other rows"),
        (lambda p: on_circle(p + torch.rand_like(p)), math.tau, "randomness"),
        (lambda p: on_circle(p.add_(1)), math.tau, "in place"),
        (lambda p: on_circle(0 * p), math.tau, "no effect"),
        (lambda p: on_circle(p).log(), math.tau, "NaN"),
        (lambda p: p[:, 0], math.tau, "shape"),
    ],
)
def test_a_failed_check_says_why(function, high, fault):
    manifold = mt.FunctionManifold(function, mt.Domain({"t": (0, high)}, periodic=["t"]))
    with pytest.raises(ValueError, match=fault):
        placed(manifold).check()


def test_a_wrong_jacobian_is_caught():
    class Backwards(mt.Manifold):
        def render(self, params):
            return on_circle(params)

        def linearize(self, params):
            return on_circle(params), -on_circle(params + math.pi / 2)[:, None]

    with pytest.raises(ValueError, match="finite differences"):
        placed(Backwards(mt.Domain({"t": (0, 3)}))).check()


def test_a_subclass_does_not_inherit_shortcuts_for_other_signals():
    class Squared(mt.PatternManifold):
        def render(self, params):
            return super().render(params) ** 2

    manifold = placed(Squared(blob(), shift_x=(-2, 2)))
    params, signals = noisy(manifold, 10, noise=0)
    assert_close(mt.project(manifold, signals).params, params, 1e-2)


@pytest.mark.parametrize("name", ["forward", "prepare", "jacobian"])
def test_an_override_that_would_be_bypassed_is_refused(name):
    with pytest.raises(TypeError, match=f"overrides {name}"):
        type("Flipped", (mt.PatternManifold,), {name: lambda self, values: values})


def test_a_network_in_training_mode_is_refused_until_eval():
    network = torch.nn.Sequential(torch.nn.Linear(1, 64), torch.nn.Dropout())
    manifold = placed(mt.FunctionManifold(network, mt.Domain({"x": (0, 1)})))
    with pytest.raises(ValueError, match="eval"):
        mt.discretize(manifold, 2, method="grid")
    with pytest.raises(ValueError, match="eval"):
        mt.project(manifold, randn(1, 64))
    assert len(mt.discretize(manifold.eval(), 2, method="grid")) == 2


def test_a_subclass_may_use_any_name_that_is_not_public():
    public = {"render", "linearize", "jacobian", "prepare", "check", "domain", "signal_shape"}
    public |= {"normalize", "mask", "device", "dtype"}
    names = set(dir(circle())) - set(dir(torch.nn.Module())) - {"function"}
    assert {name for name in names if not name.startswith("_")} == public


def test_a_function_never_sees_parameters_outside_its_domain():
    def checked(params):
        assert 0 <= params.min() <= params.max() <= math.tau
        return on_circle(params)

    manifold = placed(mt.FunctionManifold(checked, mt.Domain({"t": (0, math.tau)}, ["t"])))
    assert_close(mt.project(manifold, [[1, -0.1]], init=[0.3]).params, [[6.1835]], 1e-3)


def test_a_function_without_forward_mode_is_exact_at_its_bounds_too():
    def distances(params):
        assert 1 <= params.min() <= params.max() <= 2
        return torch.cdist(params, randn(9, 2).to(params))

    domain = mt.Domain({"x": (1, 2), "y": (1, 2)}, log=["y"])
    manifold = placed(mt.FunctionManifold(distances, domain, normalize="none"))
    truth = torch.tensor([[1, 1.5], [2, 2], [1.3, 1], [1.7, 1.2]])
    assert_close(mt.project(manifold, manifold(truth), init=[2.0, 2.0]).params, truth, 1e-4)
    assert not manifold._has_forward_mode


@pytest.mark.parametrize("rate", [3, 10_000], ids=["smooth", "too fast for differences"])
def test_a_simulator_that_loops_is_exact(rate):
    def stepped(params):
        state, turn, states = torch.ones_like(params), (0.5j * rate * params).exp(), []
        for _ in range(1100):
            states.append(state := state * turn)
        return torch.cat(states[:8], dim=1)

    manifold = mt.FunctionManifold(stepped, mt.Domain({"x": (0, 1)}), normalize="none")
    manifold, times = placed(manifold), 0.5j * rate * torch.arange(1, 9)
    assert_close(manifold.jacobian([[0.25]])[0, 0], times * (times / 4).exp(), 0, rtol=5e-3)
    found = mt.project(manifold, manifold([[0.25]]), init=[0.25 + 0.1 / rate])
    assert_close(found.params, 0.25, 1e-4 / rate)
    assert manifold._is_loop_bound
    assert bool(manifold._difference_step) == (rate == 3)


@pytest.mark.parametrize("magnitude", [1e-30, 1e30])
@pytest.mark.usefixtures("implementation")
def test_signals_of_extreme_size_have_the_same_points_and_tangents(magnitude):
    plain = pattern_manifold()
    params, signals = noisy(plain, 5, noise=0)
    kinds = [
        mt.PatternManifold(magnitude * blob(), shift_x=(-2, 2), shift_y=(-2, 2)),
        mt.FunctionManifold(lambda p: magnitude * plain.render(p), plain.domain),
    ]
    assert_close(placed(kinds[0]).jacobian(params), plain.jacobian(params))
    for manifold in kinds:
        assert_close(mt.project(placed(manifold), signals).params, params, 1e-3)
