"""Rotations against SciPy's, with and without a symmetry."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

import manitorch as mt
from tests.helpers import array, assert_close, crystal, placed, randn, seeded

GROUPS = ["C1", "C2", "D3", "D6", "T", "O", "I"]


def rotations_of(name):
    group = Rotation.create_group(name)
    return placed(mt.Rotations(group.as_matrix())), group


def scipy_of(params):
    return Rotation.from_rotvec(array(params))


def smallest_angles(rotations, group):
    return np.min([(rotations * element).magnitude() for element in group], axis=0)


def hard_cases(group, seed):
    """Any rotations, tiny ones, angles of pi and 2 pi, and the faces of the symmetry's zone."""
    random = np.random.default_rng(seed)
    axes = random.normal(size=(40, 3))
    axes = np.concatenate([np.eye(3), -np.eye(3), axes / np.linalg.norm(axes, axis=1)[:, None]])
    near = [0, 1e-7, -1e-7, 1e-4, -1e-4]
    cases = [axes * (angle + gap) for angle in (0, math.pi, math.tau) for gap in near]
    cases.append(3 * random.normal(size=(200, 3)))
    # In Rodrigues' coordinates a face is the plane through half of an element, across its axis.
    for element in group.as_rotvec()[group.magnitude() > 0.1]:
        angle = np.linalg.norm(element)
        axis = element / angle
        within = (
            np.cross(axis, random.normal(size=(len(near), 3))) * np.linspace(0, 0.2, 5)[:, None]
        )
        rodrigues = axis * (math.tan(angle / 4) + np.array(near)[:, None]) + within
        cases.append(Rotation.from_quat(np.c_[rodrigues, np.ones(len(near))]).as_rotvec())
    return placed(torch.tensor(np.concatenate(cases)))


@pytest.mark.parametrize("seed", range(3))
def test_matrices_are_scipys(seed):
    domain, group = rotations_of("C1")
    params = hard_cases(group, seed)
    assert_close(domain.matrices(params), scipy_of(params).as_matrix(), 3e-6)


def test_matrices_have_the_right_gradient_at_zero_and_at_pi():
    params = torch.tensor([[0, 0, 0], [0, math.pi, 0], [1, -2, 0.5]], dtype=torch.float64)
    assert torch.autograd.gradcheck(mt.Rotations().matrices, params.requires_grad_())


@pytest.mark.parametrize("name", GROUPS)
@pytest.mark.parametrize("seed", range(2))
def test_wrap_gives_the_equivalent_of_the_smallest_angle(name, seed):
    domain, group = rotations_of(name)
    params = hard_cases(group, seed)
    wrapped = domain.wrap(params)
    assert_close(smallest_angles(scipy_of(params).inv() * scipy_of(wrapped), group), 0)
    assert_close(wrapped.norm(dim=1), smallest_angles(scipy_of(params), group))
    assert (wrapped.abs() <= domain.high + 1e-5).all()


@pytest.mark.parametrize("name", GROUPS)
def test_equivalents_get_one_answer_even_where_their_angles_tie(name):
    domain, group = rotations_of(name)
    domain = domain.cpu().double()
    halves = Rotation.from_rotvec([*(group.as_rotvec() / 2), *(math.pi * np.eye(3))])
    for rotations in (Rotation.random(50, random_state=0), halves):
        first = domain.wrap(rotations.as_rotvec())
        for element in group:
            assert_close(domain.wrap((rotations * element).as_rotvec()), first, 1e-9)


@pytest.mark.parametrize("name", GROUPS)
def test_difference_is_the_shortest_rotation_that_arrives(name):
    domain, group = rotations_of(name)
    start = hard_cases(group, 0)
    across = scipy_of(start) * scipy_of(hard_cases(group, 1).flip(0))
    for end in (placed(torch.tensor(across.as_rotvec())), start.roll(1, 0), start):
        step = domain.difference(end, start)
        assert_close(
            step.norm(dim=1), smallest_angles(scipy_of(start).inv() * scipy_of(end), group)
        )
        reached = scipy_of(step) * scipy_of(start)
        assert_close(smallest_angles(reached.inv() * scipy_of(end), group), 0)
        assert_close(
            smallest_angles(reached.inv() * scipy_of(domain.apply_step(start, step)), group), 0
        )


@pytest.mark.parametrize("name", ["C1", "O"])
def test_draws_are_uniform(name):
    domain, group = rotations_of(name)
    draws = scipy_of(domain.sample(3000, seeded()))
    reference = Rotation.random(3000, random_state=1)
    for centre in (Rotation.identity(), Rotation.from_rotvec([0.4, -2, 1])):
        angles = [smallest_angles(centre * rotations, group) for rotations in (draws, reference)]
        assert stats.ks_2samp(*angles).pvalue > 0.01


@pytest.mark.parametrize("name", ["C1", "D6", "O"])
@pytest.mark.parametrize("count", [1, 7, 600])
def test_a_grid_has_its_count_and_covers_better_than_draws(name, count):
    domain, _ = rotations_of(name)
    grid = domain.grid(count)
    probes = domain.sample(300, seeded(1))
    assert len(grid.cpu().unique(dim=0)) == count
    assert torch.equal(domain.wrap(grid), grid)
    if count > 100:
        even, drawn = (
            domain.difference(probes[:, None], points).norm(dim=2).amin(1)
            for points in (grid, domain.sample(count, seeded(2)))
        )
        assert even.mean() < 0.92 * drawn.mean()
        assert even.cpu().quantile(0.95) < 0.9 * drawn.cpu().quantile(0.95)


@pytest.mark.parametrize("name", ["C1", "D3", "O"])
def test_projection_has_no_seam(name):
    manifold = crystal(name, normalize="zncc")
    group = Rotation.create_group(name)
    manifold.check()
    truth = hard_cases(group, 0)[::5]
    found = mt.project(manifold, manifold(truth)).params
    assert_close(smallest_angles(scipy_of(found).inv() * scipy_of(truth), group), 0, 1e-3)
    assert_close(found.norm(dim=1), smallest_angles(scipy_of(truth), group), 1e-3)


@pytest.mark.parametrize("method", ["gauss-newton", "gradient"])
@pytest.mark.parametrize("name", ["C1", "T"])
def test_refinement_crosses_the_edge_of_the_zone(name, method):
    manifold = crystal(name)
    group = Rotation.create_group(name)
    truth = hard_cases(group, 0)[-30:] if name == "T" else hard_cases(group, 0)[230:260]
    start = Rotation.from_rotvec(0.05 * array(randn(30, 3))) * scipy_of(truth)
    found = mt.project(manifold, manifold(truth), init=start.as_rotvec(), method=method)
    assert_close(smallest_angles(scipy_of(found.params).inv() * scipy_of(truth), group), 0, 5e-3)


def test_check_notices_a_symmetry_that_the_signals_lack():
    with pytest.raises(ValueError, match="R @ S and R give different signals"):
        placed(mt.FunctionManifold(crystal().render, rotations_of("C2")[0])).check()


def test_rotation_vectors_of_the_wrong_shape_are_refused():
    domain = mt.Rotations()
    for call in (domain.wrap, domain.matrices, lambda to: domain.difference(to, [0, 0, 0])):
        with pytest.raises(ValueError, match=r"\(B, 3\) rotation vectors"):
            call([[0.0, 0, 0, 1]])


def test_a_group_may_be_rounded_repeated_and_in_any_order():
    matrices = Rotation.create_group("D3").as_matrix()
    symmetry = mt.Rotations(np.concatenate([matrices[::-1], matrices]).round(3)).symmetry
    assert len(symmetry) == 6
    assert_close(symmetry[0], np.eye(3))


@pytest.mark.parametrize(
    ("symmetry", "message"),
    [
        (np.eye(3), r"\(K, 3, 3\)"),
        (np.zeros((0, 3, 3)), r"\(K, 3, 3\)"),
        ([np.eye(3), -np.eye(3)], r"symmetry\[1\] is not a rotation: it mirrors"),
        ([np.eye(3), 2 * np.eye(3)], "not orthogonal"),
        ([np.eye(3), np.full((3, 3), np.nan)], "NaN"),
        (Rotation.create_group("O")[:23], "not a group"),
        (Rotation.from_rotvec([[0, 0, math.pi]]), "the identity too"),
    ],
)
def test_an_invalid_symmetry_is_refused(symmetry, message):
    with pytest.raises(ValueError, match=message):
        mt.Rotations(symmetry if isinstance(symmetry, Rotation) else np.asarray(symmetry))
