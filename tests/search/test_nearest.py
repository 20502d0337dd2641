import weakref

import numpy as np
import pytest
import torch

from manitorch.metrics.metric import EUCLIDEAN
from manitorch.search import bound_selection, bounds, nearest
from manitorch.search.nearest import TemplateIndex
from tests.helpers import (
    PLACE,
    array,
    assert_close,
    brute_force,
    noisy,
    pattern_manifold,
    placed,
    randn,
)

pytestmark = pytest.mark.usefixtures("implementation")


@pytest.fixture(autouse=True)
def planning_at_any_size(monkeypatch):
    monkeypatch.setattr(bound_selection, "_MIN_DEVICE_PRODUCT", 1)


def build_index(templates):
    return TemplateIndex(templates)


def assert_exact(index, queries, k=1):
    squared, found = index.search(queries, k)
    distances = brute_force(queries, index.templates)
    best = np.sort(distances)[:, :k]
    assert_close(np.take_along_axis(distances, found.cpu().numpy(), 1), best, 0, rtol=1e-6)
    assert_close(squared.sqrt(), best, 0, rtol=1e-5)
    assert all(len(set(row)) == k for row in found.tolist())


def smooth_family(count, noise=0.0, seed=0):
    return noisy(pattern_manifold(), count, noise, seed)[1].flatten(1)


@pytest.mark.parametrize(
    ("count", "length", "k"), [(1, 5, 1), (7, 1, 7), (70, 33, 3), (700, 300, 5)]
)
@pytest.mark.parametrize("offset", [0, 1000])
def test_equals_brute_force(count, length, k, offset):
    templates, queries = (placed(randn(n, length, seed=n) + offset) for n in (count, 130))
    assert_exact(build_index(templates), queries, k)


def test_a_template_is_at_zero_from_itself_and_near_duplicates_are_told_apart():
    templates = placed(randn(1, 400) + 1e-5 * randn(60, 400, seed=1))
    squared, found = build_index(templates).search(templates)
    assert not squared.any()
    assert found.flatten().tolist() == list(range(60))


def test_ties_go_to_the_lower_index():
    templates = placed(randn(4, 50)).repeat(3, 1)
    assert build_index(templates).search(templates[[2]], 3)[1].tolist() == [[2, 6, 10]]


def test_tiles_of_templates_merge(monkeypatch):
    monkeypatch.setattr(nearest, "_TILE_TEMPLATES", 16)
    assert_exact(build_index(placed(randn(99, 20))), placed(randn(40, 20, seed=1)), 20)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 4])
def test_a_smooth_family_is_searched_in_a_subspace_and_stays_exact(k):
    index = build_index(smooth_family(3000))
    for count in (300, 6000, 500):
        assert_exact(index, smooth_family(count, 0.01, seed=1)[:: 1 + count // 1000], k)
        index.search(smooth_family(count, 0.01, seed=2), k)
    assert index._selector.selected[k].name.startswith("rank")
    assert_exact(index, index.templates[:200], k)
    assert_exact(index, placed(randn(200, 576)), k)


@pytest.mark.parametrize("magnitude", [1e-12, 1, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_no_bound_exceeds_the_true_distance(magnitude, seed):
    spiky = randn(300, 576, seed=seed) ** 5 * randn(300, 1, seed=9).exp()
    for rows in (smooth_family(300, seed=seed), placed(spiky)):
        templates = magnitude * rows[:200]
        queries = torch.cat([templates[:50], magnitude * rows[200:], 0 * rows[:1]])
        truth = brute_force(queries, templates) ** 2
        dense = bounds.DenseBound(templates, bounds.squared_norms(templates), EUCLIDEAN)
        candidates = [dense, *bounds.subspace_bounds(dense, [16, 128])]
        if templates.is_cpu and templates.dtype == torch.float32:
            candidates.append(bounds.QuantizedBound(dense))
        for bound in candidates:
            assert (array(bound(queries, slice(None)).lower_bounds()) <= truth).all(), bound.name


def test_noise_is_searched_densely():
    index = build_index(placed(randn(3000, 400)))
    assert_exact(index, placed(randn(2000, 400, seed=1)))
    assert index._selector.selected[1].name in ("dense", "8-bit")


@pytest.mark.parametrize("count", [64, 2000])
def test_the_answer_is_the_same_for_any_batch_and_precision_setting(count):
    templates, queries = smooth_family(count), smooth_family(1500, 0.01, seed=1)
    expected = build_index(templates).search(queries)
    index = build_index(templates)
    parts = [index.search(part) for part in queries[:40].split([1, 2, 37])]
    assert_close(torch.cat([part[1] for part in parts]), expected[1][:40], 0)
    assert_close(torch.cat([part[0] for part in parts]), expected[0][:40], 0, rtol=1e-6)
    precision = torch.get_float32_matmul_precision()
    try:
        torch.set_float32_matmul_precision("medium")
        with torch.autocast(PLACE["device"].type, torch.bfloat16):
            found = build_index(templates).search(queries)
    finally:
        torch.set_float32_matmul_precision(precision)
    assert all((array(a) == array(b)).all() for a, b in zip(found, expected, strict=True))


@pytest.mark.parametrize(("count", "k"), [(5, 5), (64, 16), (700, 16), (700, 70)])
def test_a_shortlist_by_the_dense_bound_is_the_nearest_and_then_the_k_nearest(count, k):
    templates, queries = placed(randn(count, 6)), placed(randn(20, 6, seed=1))
    distances = brute_force(queries, templates)
    found = build_index(templates).shortlist(queries, k).cpu().numpy()
    assert_close(
        np.take_along_axis(distances, found, 1), np.sort(distances)[:, [0, *range(k)]], 1e-3
    )


@pytest.mark.parametrize("k", [1, 3])
def test_crowds_of_near_ties_of_any_size_are_resolved(k):
    centres = randn(5, 200).repeat_interleave(torch.tensor([1, 6, 12, 60, 400]), 0)
    templates = placed(centres + 1e-4 * randn(479, 200, seed=1))
    assert_exact(build_index(templates), placed(centres + 1e-4 * randn(479, 200, seed=2))[::3], k)


def test_a_shortlist_of_noisy_queries_does_not_trust_the_bound_of_clean_ones():
    templates = smooth_family(3000)
    templates[::10] = torch.nn.functional.normalize(templates[::10] + placed(randn(300, 576)) / 50)
    index, queries = build_index(templates), smooth_family(100, 0.15, seed=2)
    index.search(smooth_family(8000, seed=1))
    assert index._selector.selected[1].name.startswith("rank")
    assert index.shortlist(queries, 16)[:, 0].tolist() == index.nearest(queries)[1].tolist()


@pytest.mark.parametrize(("method", "step"), [("search", "rerank"), ("shortlist", "shortlist")])
def test_the_results_of_chunks_do_not_pile_up(monkeypatch, method, step):
    # Each one that is kept can pin a freed block of scores: gigabytes in all, for a large batch.
    index, queries = build_index(placed(randn(40, 8))), placed(randn(100, 8, seed=1))
    whole, original = getattr(index, method)(queries, 2), getattr(nearest, step)
    results, alive = [], []

    def watched(*arguments):
        alive.append(sum(result() is not None for result in results))
        found = original(*arguments)
        results.append(weakref.ref(found if torch.is_tensor(found) else found[1]))
        return found

    monkeypatch.setattr(nearest, step, watched)
    monkeypatch.setattr(index, "_chunks", lambda _: [slice(i, i + 5) for i in range(0, 100, 5)])
    torch.testing.assert_close(getattr(index, method)(queries, 2), whole)
    assert len(alive) == 20
    assert max(alive) <= 2
