"""The contract of ``BaseDomain``, over every kind of domain."""

import copy
import itertools
import pickle

import pytest
import torch
from scipy.spatial.transform import Rotation

import manitorch as mt
from manitorch.geometry.product import ProductDomain
from tests.helpers import assert_close, placed, randn, seeded

BOUNDS = {"hour": (0, 24), "gain": (1, 3), "seconds": (0.01, 10)}


def below_diagonal(params):
    return params[:, 2] < params[:, 1]


def box(**options):
    return mt.Domain(BOUNDS, ["hour"], log=["seconds"], **options)


def symmetric_rotations():
    return mt.Rotations(Rotation.create_group("D3"))


KINDS = {
    "box": box,
    "constrained": lambda: box(where=below_diagonal),
    "rotations": mt.Rotations,
    "symmetric rotations": symmetric_rotations,
    "product": lambda: ProductDomain(symmetric_rotations(), box()),
    "nested product": lambda: ProductDomain(
        mt.Domain({"x": (-1, 1)}), ProductDomain(box(), mt.Rotations())
    ),
}


@pytest.fixture(params=KINDS)
def domain(request):
    return placed(KINDS[request.param]())


def random_steps(domain, count, scale):
    return scale * placed(randn(count, len(domain))) * domain.side_lengths


def test_every_source_of_points_stays_inside(domain):
    draws = domain.sample(60, seeded())
    steps = random_steps(domain, 60, 2)
    for params in (
        draws,
        domain.grid(60),
        domain.quasi_random(60),
        domain.quasi_random(60, seed=1),
        domain.wrap(steps),
        domain.apply_step(draws, steps),
    ):
        assert params.shape == (60, len(domain))
        assert ((params >= domain.low) & (params <= domain.high)).all()
        assert domain.contains(params).all()
        assert torch.equal(domain.wrap(params), params)
        assert torch.equal(domain.check_inside(params), params)


def test_a_longer_sequence_only_appends_points(domain):
    for seed in (None, 1):
        assert_close(domain.quasi_random(200, seed)[:20], domain.quasi_random(20, seed))
    assert not torch.equal(domain.quasi_random(20, 1), domain.quasi_random(20, 2))


def test_the_difference_is_a_step_that_arrives(domain):
    start = domain.sample(100, seeded(0))
    end = domain.sample(100, seeded(1))
    steps = domain.difference(end, start)
    assert_close(domain.apply_step(start, steps), end, 1e-4)
    assert_close(domain.difference(end[:, None], start).diagonal().T, steps)


def test_a_trial_step_reports_the_step_that_it_took(domain):
    start = domain.sample(200, seeded())
    steps = random_steps(domain, 200, 0.03)
    end, taken = domain.trial_step(start, steps)
    assert_close(domain.wrap(end), domain.apply_step(start, steps))
    assert_close(taken, domain.difference(end, start))


def test_step_derivatives_predict_a_small_step(domain):
    domain = domain.cpu().double()
    params = domain.sample(20, seeded())
    steps = 1e-6 * randn(20, len(domain)).double()
    jacobian = torch.eye(len(domain)).double().repeat(20, 1, 1)  # of the parameters themselves
    domain.to_step_derivatives(params, jacobian)
    assert_close(domain.apply_step(params, steps) - params, (steps[:, None] @ jacobian)[:, 0], 1e-9)


def test_finite_difference_points_lie_on_both_sides(domain):
    params = domain.quasi_random(len(domain))
    axes = placed(torch.eye(len(domain)))
    points, offsets = domain.finite_difference_points(params, 1e-3 * axes)
    assert_close(points, params + offsets)
    assert torch.equal(offsets.sign(), torch.stack([axes, -axes]))


def test_only_hard_bounds_stop_a_step(domain):
    has_bounds = [name in ("gain", "seconds", "x") for name in domain.names]
    params = domain.quasi_random(8)
    distances = domain.distances_to_bounds(params)
    assert distances.isfinite().tolist() == [[has_bounds] * 2] * 8
    assert not domain.on_boundary(params).any()
    if domain.where is not None:
        return
    for side, (sign, bound) in enumerate([(1, domain.high), (-1, domain.low)]):
        steps = sign * distances[:, side].nan_to_num(posinf=0)
        assert_close(domain.apply_step(params, steps)[:, has_bounds] / bound[has_bounds], 1)
        end = domain.apply_step(params, 1.1 * steps)
        assert domain.on_boundary(end).tolist() == [any(has_bounds)] * 8
        assert domain.active_bounds(end, torch.full_like(end, -sign)).tolist() == [has_bounds] * 8
        assert not domain.active_bounds(end, torch.full_like(end, sign)).any()


def test_equivalent_parameters_are_one_point(domain):
    pairs = list(domain.equivalent_params(domain.quasi_random(8)))
    symmetries = 5 if "order 6" in repr(domain) else 0
    assert sorted(pair.is_exact for pair in pairs) == [False] * symmetries + [True] * len(
        domain.periodic
    )
    for pair in pairs:
        assert (pair.first - pair.second).norm(dim=1).min() > 0.1
        assert_close(domain.difference(pair.first, pair.second), 0)


def test_the_cells_of_a_grid_shape_fill_the_domain(domain):
    speeds = torch.linspace(1, 2, len(domain)).double()
    shape, cell_sides = domain.grid_shape(3000, speeds)
    cells = torch.tensor(shape).prod()
    assert 1500 < cells <= 3000
    assert_close(cells * cell_sides.prod(), domain.side_lengths.prod(), rtol=1e-5)
    is_rotation = [name.startswith("rotation") for name in domain.names]
    assert len(cell_sides[is_rotation].unique()) <= 1


def test_copies_and_casts_give_the_same_draws(domain):
    draws = domain.sample(10, seeded())
    copies = (copy.deepcopy(domain), pickle.loads(pickle.dumps(copy.deepcopy(domain).cpu())))
    for duplicate, dtype in itertools.product(copies, (torch.float64, torch.float32)):
        duplicate.to(dtype)
        assert duplicate.wrap(draws).dtype == duplicate.side_lengths.dtype == dtype
        assert torch.equal(placed(duplicate).sample(10, seeded()), draws)
    assert not domain.state_dict()


def test_rotations_count_as_a_domain():
    assert isinstance(mt.Rotations(), mt.Domain)


def test_a_user_may_subclass_the_box():
    class Hours(mt.Domain):
        def __init__(self):
            super().__init__({"hour": (0, 24)}, periodic=["hour"])

    manifold = placed(mt.FunctionManifold(torch.clone, Hours(), normalize="none"))
    assert type(manifold.domain) is Hours
    assert_close(manifold.domain.wrap([[25.0]]), [[1]])
