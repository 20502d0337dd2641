import random

import numpy as np
import pytest
import torch

from manitorch.fitting.classification.distance_table import TemplateId
from tests.helpers import array, assert_close, brute_force, line, placed, randn, table_of

pytestmark = pytest.mark.usefixtures("implementation")


@pytest.fixture
def table():
    """Class 0 has samples at (-4, 0) and (0, 0), class 1 at (4, 2)."""
    signals = [[-4, 0], [3, 0], [5, 0], [0.5, 2], [-5, 2], [4, 2]]
    return table_of([line(0), line(2)], [[-4, 0], [4]], signals, [0, 0, 0, 1, 1, 1])


def members(mask):
    return mask.nonzero().flatten().tolist()


def test_theta_lies_in_the_cell_among_the_own_manifolds_samples(table):
    assert [members(table.regions(sample)[0]) for sample in table.templates()] == [
        [],
        [1, 2],
        [3, 4],
    ]
    assert table.theta_sizes().tolist() == [0, 2, 2]


def test_phi_holds_what_a_sample_steals(table):
    assert [members(table.regions(sample)[1]) for sample in table.templates()] == [[4], [3], [1, 2]]


def test_the_centroid_is_projected(table):
    centroids = table.signals.projected_centroids(
        0, table.regions(TemplateId(0, 1)), table.params[0][1]
    )
    assert_close(centroids, [[4], [0.5]], 1e-3)


def test_a_tie_goes_to_the_lower_class():
    table = table_of([line(-1), line(1)], [[0], [0]], [[0, 0]], [1])
    assert table.mistakes() == 1
    for sample in table.templates():
        assert table.mistakes_if_moved(*sample, table.distances[sample.label]).tolist() == [1]


@pytest.mark.parametrize("seed", range(5))
def test_after_any_moves_the_table_equals_a_recomputation(seed):
    choose, manifolds = random.Random(seed), [line(-1), line(0), line(1.5)]
    signals, labels = 3 * randn(200, 2, seed=seed), np.arange(200) % 3
    table = table_of(manifolds, [[0, 1], [2], [-3, 4, 5]], signals, labels)
    for _ in range(40):
        position = choose.randrange(sum(map(len, table.params)))
        sample, action = list(table.templates())[position], choose.choice(["move", "add", "delete"])
        params = placed(torch.tensor([choose.uniform(-8, 8)]))
        distances = table.signals.distances_at(sample.label, params[None])
        foretold = None
        if action == "move":
            foretold = int(table.mistakes_if_moved(*sample, distances))
            table.move(sample, params, distances[0])
        elif action == "add":
            table.add(sample.label, params, distances[0])
        elif len(table.params[sample.label]) > 1:
            table.delete(sample)

        truth = [
            brute_force(m(p), signals) ** 2 for m, p in zip(manifolds, table.params, strict=True)
        ]
        for label, own in enumerate(truth):
            assert_close(table.distances[label], own, 1e-3)
            assert_close(table.min_distances[label], own.min(0), 1e-3)
            assert_close(
                table.second_distances[label], np.sort([*own, own[0] + np.inf], 0)[1], 1e-3
            )
            assert_close(own[table.assignments[label].cpu(), np.arange(200)], own.min(0), 1e-3)
        mistakes = (np.argmin([own.min(0) for own in truth], 0) != labels).sum()
        assert table.mistakes() == mistakes
        assert foretold in (None, mistakes)
        # The paper's E and F count the same signals from the two sides.
        assert sum(table.regions(s)[0].sum() for s in table.templates()) == mistakes
        assert sum(table.regions(s)[1].sum() for s in table.templates()) == mistakes


def test_a_copy_is_independent(table):
    before, duplicate = array(table.min_distances).copy(), table.copy()
    duplicate.delete(TemplateId(0, 0))
    assert_close(table.min_distances, before, 0)
    assert table.params[0].flatten().tolist() == [-4, 0]
