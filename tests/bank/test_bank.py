import copy

import numpy as np
import pytest
import torch

import manitorch as mt
from tests.helpers import (
    array,
    assert_close,
    brute_force,
    line,
    noisy,
    pattern_manifold,
    placed,
    randn,
    two_classes,
)


@pytest.fixture
def bank():
    return mt.discretize(two_classes(1)[0], [20, 13], method="random")


@pytest.fixture
def queries():
    return two_classes(15)[1]


def distances_from(bank, queries):
    return brute_force(bank.manifolds[0].prepare(queries), bank.templates)


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("count", [1, 30])
def test_match_topk_and_predict_equal_brute_force(bank, queries, count):
    queries = queries[:count]
    distances = distances_from(bank, queries)
    best, found = bank.topk(queries, 4), bank.match(queries)
    assert_close(best.index, distances.argsort()[:, :4], 0)
    assert_close(best.distance, np.sort(distances)[:, :4])
    assert_close(found.index, distances.argmin(1), 0)
    assert torch.equal(best.params, bank.params[best.index])
    assert torch.equal(bank.predict(queries), (found.index >= 20).long())


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("normalize", ["l2", "zncc", "none"])
def test_a_template_is_at_distance_zero_from_itself(normalize):
    bank = mt.discretize(pattern_manifold(normalize=normalize), 100, method="random")
    found = bank.match(bank.templates)
    assert found.index.tolist() == list(range(100))
    assert not found.distance.any()


def test_a_warm_bank_gives_the_same_matches_from_raw_queries(bank):
    queries = torch.cat([3 * two_classes(200)[1], bank.templates, 1e20 * bank.templates])
    expected = [bank.topk(part, 2) for part in queries[::4].split(50)]  # too few for a plan
    bank.topk(queries, 2)
    found = bank.topk(queries, 2)
    assert torch.equal(found.index[::4], torch.cat([part.index for part in expected]))
    assert_close(found.distance[::4], torch.cat([part.distance for part in expected]), 0, rtol=1e-6)
    assert_close(found.index, distances_from(bank, queries).argsort()[:, :2], 0)
    assert not found.distance[400:433, 0].any()
    queries[7] = 0
    assert_close(bank.topk(queries, 2).distance[7], 1)
    queries[9, 0, 0] = torch.inf
    with pytest.raises(ValueError, match=r"signals\[9\]"):
        bank.topk(queries, 2)


def test_scores_are_minus_the_class_distances_with_their_gradient(bank, queries):
    distances = distances_from(bank, queries)
    assert_close(bank(queries), -np.stack([distances[:, :20].min(1), distances[:, 20:].min(1)], 1))
    leaf = queries[:2].double().requires_grad_()
    assert torch.autograd.gradcheck(bank.double(), leaf, fast_mode=True, nondet_tol=1e-9)


def test_the_gradient_is_finite_on_a_template_and_on_a_blank(bank):
    leaf = torch.stack([bank.templates[0], 0 * bank.templates[0]]).requires_grad_()
    bank(leaf).sum().backward()
    assert leaf.grad.isfinite().all()


def test_refining_gives_the_pose():
    manifold = pattern_manifold()
    bank = mt.discretize(manifold, 3, method="random")
    params, signals = noisy(manifold, 30, noise=0)
    found = bank.match(signals, refine=True)
    assert manifold.domain.difference(found.params, params).abs().max() < 0.01
    assert torch.equal(found.index, bank.match(signals).index)


def test_refining_can_change_the_class():
    manifolds = [line(height) for height in (0, 3, 50, 60)]
    bank = mt.Bank.from_params(manifolds, [[[-9.0], [-8.0]], [[5.0]], [[0.0]], [[0.0]]])
    assert bank.predict([[5.0, 1]]).tolist() == [1]
    found = bank.match([[5.0, 1]], refine=True)
    assert (found.label.item(), found.index.item()) == (0, 1)
    assert_close([found.params.item(), found.distance.item()], [5, 1], 1e-2)


def test_from_params_takes_a_dict_in_any_order():
    bank = mt.Bank.from_params(
        {"a": line(0), "b": line(1)}, {"b": [[2], [3]], "a": np.ones((1, 1))}
    )
    assert_close(bank.templates, [[1, 0], [2, 1], [3, 1]])
    assert (bank.class_names, bank.labels.tolist(), len(bank)) == (("a", "b"), [0, 1, 1], 3)


def test_state_dict_deepcopy_and_casts_leave_no_stale_index(bank, queries):
    other = mt.discretize(two_classes(1)[0], [3, 30], method="random", seed=1)
    expected, scores = other.match(queries).index, other(queries)
    bank.match(queries), bank(queries)
    duplicate = copy.deepcopy(bank)
    duplicate.load_state_dict(other.state_dict())
    assert torch.equal(duplicate.match(queries).index, expected)
    assert torch.equal(duplicate(queries), scores)
    assert not torch.equal(bank.match(queries).index, expected)
    assert duplicate.double().match(queries).distance.dtype == torch.float64
    bank.templates.copy_(other.templates)
    assert torch.equal(bank.match(queries).index, expected)


def test_a_bank_made_under_inference_mode_trains_later(queries):
    with torch.inference_mode():
        bank = mt.discretize(two_classes(1)[0], 4, method="remd", signals=queries.clone())
        bank(queries)
    leaf = queries.clone().requires_grad_()
    bank(leaf).sum().backward()
    assert leaf.grad.any()


def test_bad_arguments_are_named(bank, queries):
    with pytest.raises(ValueError, match="k=34"):
        bank.topk(queries, 34)
    with pytest.raises(ValueError, match="empty"):
        bank.match(queries[:0])
    with pytest.raises(ValueError, match="without templates"):
        mt.Bank.from_params(line(0), torch.zeros(0, 1))
    with pytest.raises(ValueError, match="1 entries for 2"):
        mt.Bank.from_params([line(0), line(1)], [torch.zeros(1, 1)])
    many = placed(randn(9000, 24, 24))
    many[8123] = torch.nan
    with pytest.raises(ValueError, match=r"signals\[8123\]"):
        bank.match(many)


def test_registration_error_is_from_the_projection_to_the_nearest_template():
    bank = mt.Bank.from_params([line(0), line(9)], [[[0.0], [4.0]], [[1.0]]])
    errors = mt.registration_error(bank, [[1.0, 3], [3.5, -2], [12, 0], [-1, 8]])
    assert_close(errors, [1, 0.5, 6, 2], 1e-2)


def test_evaluate_reports_errors_coverage_and_confusion():
    bank = mt.Bank.from_params({"a<b": line(0), "c": line(9)}, [[[0.0]], [[0.0]]])
    signals = [[1.0, 0], [2, 0], [3, 9], [6, 9]]
    report = mt.evaluate(bank, signals, ["a<b", "c", "c", "c"], tolerance=2.5)
    assert_close([report.mean, report.quantiles[0.5], report.worst], [3, 2, 6], 1e-3)
    assert (report.coverage, report.accuracy) == (0.5, 0.75)
    assert array(report.confusion).tolist() == [[1, 0], [1, 2]]
    assert "75.0%" in repr(report)
    assert "a&lt;b" in report._repr_html_()
    plain = mt.evaluate(bank, signals)
    assert (plain.accuracy, plain.confusion, plain.coverage) == (None, None, None)


def test_a_blank_signal_is_not_registered_and_noise_is_far_from_the_manifold(bank, queries):
    signals = torch.stack([queries[0], 0 * queries[0], placed(randn(24, 24))])
    report = mt.evaluate(bank, signals)
    assert report.errors[1] == 1
    assert report.distances[0] < 0.3
    assert (report.distances[1:] > 1 - 1e-5).all()


def test_from_params_wraps_periodic_parameters_and_refuses_those_outside():
    manifold = pattern_manifold()
    assert_close(mt.Bank.from_params(manifold, [[7, 2, 0]]).params, [[7 - 2 * np.pi, 2, 0]])
    with pytest.raises(ValueError, match=r"params\[1\] has shift_y=2.5, outside"):
        mt.Bank.from_params(manifold, [[0, 0, 0], [0, 0, 2.5]])
    with pytest.raises(TypeError, match="from_params"):
        mt.Bank(manifold)


def test_a_manifold_that_another_bank_moved_is_named():
    manifold = pattern_manifold().float()
    one, other = (mt.discretize(manifold, size, method="grid") for size in (2, 3))
    one.double()
    for use in (other, other.match, lambda signals: mt.evaluate(other, signals)):
        with pytest.raises(ValueError, match="move the bank"):
            use(other.templates)
    assert other.double().match(other.templates).index.tolist() == [0, 1, 2]


def test_numbers_that_could_be_names_warn():
    bank = mt.Bank.from_params({1: line(0), 2: line(1), 3: line(2)}, [[[0]]] * 3)
    with pytest.warns(UserWarning, match="numeric labels are positions"):
        mt.evaluate(bank, bank.templates[:2], [1, 2])
    assert mt.evaluate(bank, bank.templates, [0, 1, 2]).accuracy == 1


def test_predict_and_evaluate_refine_on_request():
    bank, query = mt.Bank.from_params([line(0), line(1)], [[[0]], [[5]]]), [[5, 0.1]]
    assert [int(bank.predict(query, refine)) for refine in (False, True)] == [1, 0]
    assert [mt.evaluate(bank, query, [0], refine=r).accuracy for r in (False, True)] == [0, 1]


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("size", [5, 60])
@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("normalize", ["l2", "zncc"])
def test_one_rare_query_among_ordinary_ones_is_matched_exactly(size, masked, normalize):
    manifold = pattern_manifold(normalize=normalize, mask=randn(24, 24) > -1 if masked else None)
    bank, ordinary = mt.discretize(manifold, size, method="random"), noisy(manifold, 8)[1]
    for gain, offset in ((1, 0), (1e-25, 0), (1e25, 0), (0, 0), (0, 0.3), (1, 0.3), (1, 1000)):
        queries = ordinary.clone()
        queries[3] = gain * queries[3] + offset
        assert_close(bank.match(queries).distance, distances_from(bank, queries).min(1), 2e-6)
    for bad in (torch.nan, torch.inf):
        queries[5, 12, 12] = bad
        with pytest.raises(ValueError, match=r"signals\[5\]"):
            bank.match(queries)


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize(("value", "message"), [(1e30, "too large"), (torch.inf, "infinite")])
def test_an_unnormalized_query_out_of_range_is_refused(value, message):
    with pytest.raises(ValueError, match=message):
        mt.discretize(line(0).float(), 30, method="grid").match(torch.tensor([[0, 1], [value, 0]]))


def test_the_keys_of_a_state_dict_stay():
    bank = mt.discretize([pattern_manifold(mask=torch.ones(24, 24))], 2, method="grid")
    own = ["manifolds.0.pattern", "manifolds.0._normalizer.mask"]
    assert list(bank.state_dict()) == ["templates", "params", "labels", *own]


def test_a_state_dict_carries_the_mask():
    saved, restored = (
        mt.discretize(pattern_manifold(mask=randn(24, 24, seed=seed) > -1), 2, method="grid")
        for seed in (1, 2)
    )
    restored.load_state_dict(saved.state_dict())
    queries = randn(5, 24, 24)
    assert_close(restored.match(queries).distance, saved.match(queries).distance)
