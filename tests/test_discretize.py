import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import manitorch as mt
from manitorch.core import limits
from manitorch.fitting import training_set
from manitorch.fitting.methods import METHODS
from manitorch.io.batches import SignalSource
from manitorch.manifolds.base import model_of
from tests.helpers import (
    assert_close,
    circle,
    line,
    noisy,
    pattern_manifold,
    placed,
    randn,
    two_classes,
)


@pytest.fixture
def planar():
    signals = randn(90, 2) * torch.tensor([4, 1])
    return {"low": line(-1), "high": line(1)}, signals, (signals[:, 1] > 0).long()


@pytest.mark.parametrize("method", METHODS)
def test_budgets_are_met_and_a_seed_repeats_without_global_state(method, planar):
    manifolds, signals, labels = planar
    options = {"signals": signals, "labels": labels, "method": method, "max_iterations": 3}
    state, given = torch.get_rng_state(), signals.clone()
    bank, again = (mt.discretize(manifolds, 5, seed=3, **options) for _ in range(2))
    assert torch.equal(bank.params, again.params)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(signals, given)
    assert (len(bank), bank.labels.unique().tolist(), bank.history.method) == (5, [0, 1], method)
    assert mt.discretize(manifolds, {"high": 1, "low": 3}, **options).labels.tolist() == [
        0,
        0,
        0,
        1,
    ]
    assert mt.discretize(manifolds, 2, **options).labels.tolist() == [0, 1]


def test_another_seed_gives_another_bank():
    banks = [mt.discretize(circle(), 4, method="random", seed=seed) for seed in (0, 1)]
    assert not torch.equal(banks[0].params, banks[1].params)


def test_labels_may_be_names_positions_or_part_of_the_batches(planar):
    manifolds, signals, labels = planar
    expected = mt.discretize(manifolds, 4, signals=signals, labels=labels, method="cmd").params
    names = np.array(list(manifolds))[labels]
    for given in (names, names.tolist(), names.astype(object), labels.float()):
        found = mt.discretize(manifolds, 4, signals=signals, labels=given, method="cmd")
        assert torch.equal(found.params, expected)
    loader = DataLoader(TensorDataset(signals, labels), batch_size=7)
    assert torch.equal(mt.discretize(manifolds, 4, signals=loader, method="cmd").params, expected)


def test_init_continues_and_may_grow(planar):
    manifolds, signals, labels = planar
    options = {"signals": signals, "labels": labels, "method": "cmd"}
    first = mt.discretize(manifolds, [1, 4], **options)
    second = mt.discretize(manifolds, 5, init=first, **options)
    assert second.history.errors[0] == first.history.errors[-1]
    assert mt.discretize(manifolds, 7, init=first, **options).labels.bincount().tolist() == [3, 4]
    with pytest.raises(ValueError, match="5 templates of init"):
        mt.discretize(manifolds, 4, init=first, **options)


@pytest.fixture
def little_memory(monkeypatch):
    monkeypatch.setattr(training_set, "HELD_SIGNALS", 64)


def test_remd_streams_a_memory_map_and_a_loader_to_the_same_bank(tmp_path, monkeypatch):
    manifold = pattern_manifold().double()
    signals = noisy(manifold, 300)[1].cpu()
    expected = mt.discretize(manifold, 5, signals=signals, method="remd")
    np.save(tmp_path / "signals.npy", signals.numpy())
    monkeypatch.setattr(training_set, "HELD_SIGNALS", 64)
    mapped = np.load(tmp_path / "signals.npy", mmap_mode="r")
    for source in (mapped, DataLoader(signals, batch_size=37), list(signals.split(50))):
        bank = mt.discretize(manifold, 5, signals=source, method="remd")
        assert_close(bank.params, expected.params, 1e-4)
        assert bank.history.signals == 300
        assert torch.equal(bank.match(source).index, bank.match(signals).index)


@pytest.mark.usefixtures("little_memory")
@pytest.mark.parametrize("method", ["cmd", "mdsa", "mdpa", "dmd", "auto"])
@pytest.mark.parametrize("labelled", [True, False])
def test_table_methods_state_their_subsample(method, labelled, planar):
    manifolds, signals, labels = planar
    loader = DataLoader(TensorDataset(signals, labels) if labelled else signals, batch_size=16)
    bank = mt.discretize(manifolds, 4, signals=loader, method=method, max_iterations=2)
    assert bank.history.signals == 64


@pytest.mark.usefixtures("little_memory")
def test_the_subsample_spans_the_stream_and_keeps_a_rare_class():
    signals = torch.stack([torch.linspace(0, 1, 5000), torch.zeros(5000)], dim=1)
    labels = (torch.arange(5000) == 4321).long()
    manifolds = [model_of(line(height)) for height in (0, 1)]
    source = SignalSource(manifolds[0].space, list(signals.split(50)), labels, ["a", "b"])
    held = training_set.read_training(manifolds, source, training_set.Ranks(), 0)
    assert held.counts == [4999, 1]
    assert held.labels.bincount().tolist() == [63, 1]
    assert len(held.rows[:, 0].unique()) == 64
    assert 0.35 < held.rows[:, 0].mean() < 0.65


@pytest.mark.usefixtures("little_memory")
def test_sources_that_cannot_be_replayed_are_refused(planar):
    manifolds, signals, labels = planar
    assert len(mt.discretize(line(0), 2, signals=iter(signals[:60].split(9)), method="remd")) == 2
    with pytest.raises(TypeError, match="only once"):
        mt.discretize(line(0), 2, signals=iter(signals.split(9)), method="remd")
    with pytest.raises(ValueError, match="shuffles"):
        mt.discretize(manifolds, 2, signals=DataLoader(signals, shuffle=True), labels=labels)


def test_a_table_that_would_not_fit_is_refused(planar, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_VALUES", 300)
    with pytest.raises(ValueError, match="table of 4 templates by 90"):
        mt.discretize(planar[0], 4, signals=planar[1], method="cmd")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size must be at least 1"),
        ({"size": 2.5}, "size must be a whole"),
        ({"size": 1}, "below the 2 classes"),
        ({"size": [1, 2, 3]}, "3 counts for 2"),
        ({"size": [0, 2]}, "size must be at least 1"),
        ({"size": 10**9}, "limit"),
        ({"size": None}, "give size"),
        ({"method": "kmeans"}, "unknown method 'kmeans'"),
        ({"labels": [0, 1]}, "2 entries for 90"),
        ({"labels": [0] * 91}, "91 entries for 90"),
        ({"labels": [0] * 89 + [2]}, r"labels\[89\] is 2"),
        ({"labels": [0] * 89 + [-1]}, r"labels\[89\] is -1"),
        ({"labels": [0.5] * 90}, r"labels\[0\] is 0.5"),
        ({"labels": ["low"] * 89 + ["mid"]}, "'mid'"),
        ({"labels": [0] * 90, "signals": None}, "without signals"),
        ({"signals": torch.zeros(0, 2)}, "empty"),
        ({"signals": torch.zeros(4, 3)}, "shape"),
        ({"signals": [[0, 1], [torch.inf, 0]]}, r"signals\[1\]"),
        ({"tolerance": 0.1}, "not both"),
        ({"size": None, "tolerance": 0.1, "coverage": 95}, "coverage"),
        ({"size": None, "tolerance": 0.1, "method": "remd"}, "method='auto'"),
        ({"shape": (2,)}, "method='grid'"),
        ({"shape": (3,), "method": "grid"}, "not size=4"),
        ({"init": torch.zeros(4, 1)}, "init must be a Bank"),
        ({"group": "world"}, "process group"),
    ],
)
def test_bad_arguments_are_named(planar, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mt.discretize(planar[0], **{"size": 4, "signals": planar[1], **options})


@pytest.mark.parametrize(
    ("other", "difference"),
    [
        ({"size": (20, 24)}, "signal_shape"),
        ({"normalize": "zncc"}, "normalize"),
        ({"mask": randn(24, 24) > 0}, "mask"),
    ],
)
def test_manifolds_that_cannot_be_compared_are_refused(other, difference):
    with pytest.raises(ValueError, match=f"'odd' and 'up' differ in {difference}"):
        mt.discretize({**two_classes(1)[0], "odd": pattern_manifold(**other)}, 6)


def test_numbers_that_could_be_names_or_positions_are_refused(planar):
    with pytest.raises(ValueError, match="labels as strings"):
        mt.discretize({1: line(1), 0: line(-1)}, 2, signals=planar[1], labels=planar[2])


def test_classification_methods_need_classes():
    with pytest.raises(ValueError, match="several manifolds"):
        mt.discretize(circle(), 4, method="cmd")


def test_progress_is_silent_unless_watched_or_asked_for(capsys):
    mt.discretize(circle(), 4, method="remd")
    assert capsys.readouterr() == ("", "")
    mt.discretize(circle(), 4, method="remd", progress=True)
    assert "remd" in capsys.readouterr().err


def test_a_function_that_returns_its_argument_shares_no_memory_with_results():
    square = placed(mt.FunctionManifold(lambda p: p, mt.Domain({"x": (0, 1)}), normalize="none"))
    params = square.domain.grid(4)
    assert_close(mt.discretize(square, 4).params.sort(0).values, params, 0.03)
    bank, signals = mt.Bank.from_params(square, params), params.clone()
    params += 1
    square.prepare(signals).zero_()
    assert torch.equal(bank.templates, signals)


def test_a_method_that_needs_no_signals_still_refuses_bad_ones():
    with pytest.raises(ValueError, match="must have shape"):
        mt.discretize(circle(), 4, method="grid", signals=randn(5, 3))
    with pytest.raises(ValueError, match="6 entries for 5 signals"):
        mt.discretize([circle()] * 2, 4, method="random", signals=randn(5, 2), labels=[0, 1] * 3)
