"""The methods for one manifold: random, grid, REMD and auto."""

import math

import numpy as np
import pytest
import torch

import manitorch as mt
from tests.helpers import (
    array,
    assert_close,
    brute_force,
    chirp,
    circle,
    line,
    noisy,
    on_circle,
    pattern_manifold,
)

RING = on_circle(torch.linspace(-math.pi, math.pi, 6001)[:-1, None])


def on_line(*places):
    return torch.tensor([[place, 0.0] for place in places])


@pytest.mark.parametrize("method", ["remd", "auto"])
@pytest.mark.parametrize("seed", range(3))
def test_a_circle_gets_equal_spacing_across_the_wrap(method, seed):
    bank = mt.discretize(circle(), 6, signals=RING, method=method, seed=seed)
    angles = np.sort(array(bank.params[:, 0]))
    gaps = np.diff(angles, append=angles[0] + math.tau)
    assert_close(gaps, math.tau / 6, rtol=0.02 if method == "remd" else 0.15)
    assert bank.history.reason == "converged"


def test_remd_goes_to_the_centroids_and_auto_to_the_medians():
    signals = on_line(-8, -7, -3, 4, 5, 9) + torch.tensor([0, 2.0])
    start = mt.Bank.from_params(line(0), [[-1.0], [1.0]])
    bank = mt.discretize(line(0), 2, signals=signals, method="remd", init=start)
    assert_close(bank.params[:, 0], [-6, 6], 0.02)
    assert_close(bank.history.errors[-1], 28 / 6 + 4, 1e-3)
    bank = mt.discretize(line(0), 2, signals=signals.repeat(400, 1))
    assert_close(bank.params[:, 0].sort().values, [-7, 5], 0.15)


def test_a_centroid_keeps_its_length():
    # The centroid (0.5, 0.5) is nearest to t = 0.5. Scaled to unit norm it would give 0.707.
    bank = mt.discretize(line(1), 1, signals=[[0.0, 0], [1, 1]], method="remd")
    assert_close(bank.params, [[0.5]], 1e-2)


@pytest.mark.parametrize("seed", range(4))
def test_each_remd_iteration_lowers_the_true_error_and_records_it(seed):
    manifold = pattern_manifold()
    signals = noisy(manifold, 150, noise=0.03, seed=seed)[1]
    options = {"signals": signals, "method": "remd", "seed": seed}
    banks = [mt.discretize(manifold, 12, method="random", seed=seed)]
    banks += [mt.discretize(manifold, 12, max_iterations=n, **options) for n in (1, 2, 3, None)]
    rows = manifold.prepare(signals)
    errors = [(brute_force(rows, bank.templates).min(1) ** 2).mean() for bank in banks]
    assert errors[0] > errors[1] > errors[2] > errors[3] >= errors[4]
    recorded = banks[-1].history.errors
    assert_close([*recorded[:4], recorded[-1]], errors)


def test_remd_ends_with_each_template_at_the_projection_of_its_centroid():
    manifold = pattern_manifold()
    rows = manifold.prepare(noisy(manifold, 150, noise=0.03)[1])
    bank = mt.discretize(manifold, 6, signals=rows, method="remd")
    cells = brute_force(rows, bank.templates).argmin(1)
    centroids = np.stack([array(rows)[cells == cell].mean(0) for cell in range(6)])
    distances = (manifold.prepare(centroids) - bank.templates).flatten(1).norm(dim=1)
    assert (distances <= mt.project(manifold, centroids).distance + 1e-4).all()


def test_empty_cells_are_reseeded():
    start = mt.Bank.from_params(line(0), [[-10.0], [-9.0], [0.0]])
    bank = mt.discretize(line(0), 3, signals=on_line(1, 5, 9), method="remd", init=start)
    assert_close(bank.params[:, 0].sort().values, [1, 5, 9], 1e-3)


@pytest.mark.parametrize("method", ["remd", "auto"])
@pytest.mark.parametrize("repeats", [1, 9])
def test_more_templates_than_distinct_signals_are_still_distinct(method, repeats):
    manifold = pattern_manifold()
    signals = noisy(manifold, 1 + (repeats > 1), noise=0)[1].repeat(repeats, 1, 1)
    bank = mt.discretize(manifold, 10, signals=signals, method=method)
    assert (brute_force(bank.templates, bank.templates) + np.eye(10)).min() > 1e-5
    assert bank.match(signals).distance.max() < 0.02


def test_minimum_spacing_holds_or_is_refused():
    bank = mt.discretize(circle(), 7, method="random", min_spacing=0.5)
    assert (brute_force(bank.templates, bank.templates) + np.eye(7)).min() >= 0.5
    with pytest.raises(ValueError, match="min_spacing"):
        mt.discretize(circle(), 20, method="remd", min_spacing=0.5)


def test_the_iteration_limit_is_reported():
    history = mt.discretize(circle(), 9, signals=RING, method="remd", max_iterations=2).history
    assert (history.iterations, history.reason, history.signals) == (2, "iteration limit", 6000)


def test_grid_takes_a_shape():
    bank = mt.discretize(pattern_manifold(), method="grid", shape=(2, 1, 2))
    half = math.pi / 2
    assert_close(bank.params, [[-half, 0, -1], [-half, 0, 1], [half, 0, -1], [half, 0, 1]])


@pytest.mark.parametrize("kind", [chirp, pattern_manifold])
@pytest.mark.slow
def test_on_unseen_signals_auto_and_remd_beat_random_and_grid(kind):
    manifold = kind()
    train, test = noisy(manifold, 1500)[1], noisy(manifold, 2500, seed=1)[1]
    errors = {}
    for method in ("random", "grid", "remd", "auto"):
        bank = mt.discretize(manifold, 27, signals=train, method=method)
        errors[method] = mt.registration_error(bank, test).mean()
    assert max(errors["auto"], errors["remd"]) < min(errors["random"], errors["grid"])
    assert errors["auto"] < 1.02 * errors["remd"]


def test_auto_leaves_a_minimum_that_holds_remd():
    signals = on_line(-9.2, -8.8, 2, 2.1, 8, 8.1).repeat(400, 1)
    start = mt.Bank.from_params(line(0), [[-9.2], [-8.8], [5.05]])
    errors = {
        method: mt.registration_error(
            mt.discretize(line(0), 3, signals=signals, method=method, init=start), signals
        ).mean()
        for method in ("remd", "auto")
    }
    assert errors["remd"] > 1.9
    assert errors["auto"] < 0.11
