import math

import pytest
import torch

import manitorch as mt
from tests.helpers import assert_close, placed, randn, seeded


@pytest.fixture
def domain():
    return placed(mt.Domain({"hour": (0, 24), "gain": (1, 3)}, periodic=["hour"]))


def test_grid_holds_cell_centres(domain):
    assert_close(domain.grid((2, 2)), [[6, 1.5], [6, 2.5], [18, 1.5], [18, 2.5]])


@pytest.mark.parametrize(("total", "counts"), [(64, [4, 4, 4]), (16, [4, 2, 2]), (7, [7, 1, 1])])
def test_a_total_is_factored_evenly(total, counts):
    grid = mt.Domain(dict.fromkeys("abc", (0, 1))).grid(total)
    assert [len(column.unique()) for column in grid.T] == counts


def test_periodic_parameters_wrap_and_the_others_clamp(domain):
    assert_close(domain.wrap([[-1, 0], [24, 9], [49, 2]]), [[23, 1], [0, 3], [1, 2]])
    assert domain.wrap([[-1e-9, 2]])[0, 0] < 24


def test_difference_is_the_shortest_step_that_arrives(domain):
    start = domain.sample(200, seeded(0))
    end = domain.sample(200, seeded(1))
    step = domain.difference(end, start)
    assert step[:, 0].abs().max() <= 12
    assert_close(domain.wrap(start + step), end)


def test_wrapping_is_idempotent(domain):
    once = domain.wrap(100 * randn(500, 2))
    assert torch.equal(domain.wrap(once), once)


def test_samples_fill_the_box_and_follow_the_generator(domain):
    draws = domain.sample(4000, seeded())
    assert torch.equal(draws, domain.sample(4000, seeded()))
    assert_close(draws.mean(0), [12, 2], rtol=0.03)
    assert ((draws >= domain.low) & (draws <= domain.high)).all()


def test_the_most_even_grid_is_finest_where_the_signal_is_fastest():
    square = mt.Domain({"x": (0, 1), "y": (0, 1)})
    assert square.grid_shape(36, torch.tensor([1.0, 4.0]))[0] == [3, 12]


def test_double_restores_the_exact_period():
    assert mt.Domain({"a": (0, math.tau)}).double().high.item() == math.tau


@pytest.mark.parametrize(
    ("bounds", "periodic", "message"),
    [
        ({"gain": (2, 1)}, (), "'gain'.*swap"),
        ({"gain": (0, math.nan)}, (), "'gain'.*finite"),
        ({"gain": 3}, (), "'gain'"),
        ({}, (), "empty"),
        ({"gain": (0, 1)}, ["phase"], "phase"),
    ],
)
def test_bad_bounds_are_named(bounds, periodic, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.Domain(bounds, periodic)


def test_a_range_that_float32_cannot_resolve_is_named_on_use():
    domain = mt.Domain({"time": (1.7e9, 1.7e9 + 10)})
    with pytest.raises(ValueError, match=r"'time' apart.*double"):
        domain.sample(2)
    assert domain.double().grid(2).flatten().tolist() == [1.7e9 + 2.5, 1.7e9 + 7.5]
