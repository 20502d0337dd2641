"""Fits over two ranks hand the collectives only what NCCL takes.

The ranks are threads on the simulated device, and a mock of ``torch.distributed`` joins them.
"""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import manitorch as mt
from manitorch.fitting import ranks, training_set
from manitorch.fitting.learning import examples, templates
from manitorch.fitting.methods import METHODS
from tests.helpers import (
    PLACE,
    circle,
    decays,
    line,
    network,
    noisy,
    pattern_manifold,
    randn,
    two_classes,
    waves,
)

pytestmark = pytest.mark.filterwarnings("ignore:the coverage rests on")

NCCL_TYPES = {
    *(torch.bool, torch.uint8, torch.int8, torch.int32, torch.int64),
    *(torch.float16, torch.bfloat16, torch.float32, torch.float64),
}


class DeviceOnlyGroups:
    """The part of ``torch.distributed`` that a fit uses. A rank's group is just its number."""

    ProcessGroup = int

    def __init__(self, device):
        self.device = device
        self.tensors = 0
        self.barrier = threading.Barrier(2)
        self.turn = threading.Lock()  # ranks take turns, since forward-mode autograd is global
        self._calls = [None, None]

    def is_available(self):
        return True

    def get_rank(self, group):
        return group

    def get_world_size(self, group):
        return 2

    def all_reduce(self, values, group):
        first, second = self._exchange_tensor("all_reduce", values, group)
        values.copy_(first + second)

    def broadcast(self, values, group, group_src):
        values.copy_(self._exchange_tensor("broadcast", values, group)[group_src])

    def all_gather_object(self, items, item, group):
        pickled = pickle.dumps(item)
        assert b"SimTensor" not in pickled, "it would be unpickled onto the sender's GPU"
        items[:] = map(pickle.loads, self._exchange("all_gather_object", pickled, group))

    def _exchange_tensor(self, name, values, rank):
        assert values.device == self.device, f"{name} got a tensor on {values.device}"
        assert values.dtype in NCCL_TYPES
        assert values.is_contiguous()
        self.tensors += 1
        return self._exchange((name, values.shape, values.dtype), values.cpu(), rank)

    def _exchange(self, call, payload, rank):
        self._calls[rank] = call, payload
        self.turn.release()
        try:
            self.barrier.wait()
            calls, payloads = zip(*self._calls, strict=True)
            self.barrier.wait()
        finally:
            self.turn.acquire()
        assert calls[0] == calls[1], "NCCL would hang, or mix up the values"
        return payloads


@pytest.fixture
def on_two_ranks(simulated, monkeypatch):
    """Runs ``fit(rank)`` on both, and gives each one's bank or error."""
    groups = DeviceOnlyGroups(simulated.DEVICE)
    monkeypatch.setattr(ranks, "dist", groups)
    monkeypatch.setitem(PLACE, "device", simulated.DEVICE)
    monkeypatch.setitem(PLACE, "dtype", torch.float32)

    def run_rank(fit, rank):
        try:
            with groups.turn, torch.autograd.set_multithreading_enabled(False):
                return fit(rank)
        except ValueError as error:
            return error
        except threading.BrokenBarrierError:  # the other rank's failure is the one to show
            return None
        except BaseException:
            groups.barrier.abort()
            raise

    def run(fit):
        with ThreadPoolExecutor(2) as pool:
            try:
                return list(pool.map(run_rank, [fit] * 2, range(2), timeout=600))
            finally:
                groups.barrier.abort()

    return run


def assert_same_bank(banks):
    assert [type(bank) for bank in banks] == [mt.Bank] * 2, banks
    assert ranks.dist.tensors
    assert torch.equal(banks[0].templates, banks[1].templates)
    assert banks[0].calibration == banks[1].calibration


def shard(values, rank, split):
    return values[split:] if rank else values[:split]


def points_of_two_classes():
    signals = randn(40, 2) * torch.tensor([4, 1])
    return signals, (signals[:, 1] + 1.5 * signals[:, 0].sin() > 0).long()


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("method", "split"),
    [
        *((m, 15) if m == "mdsa" else slow(m, 15) for m in METHODS),
        *(slow(m, 0) for m in ("auto", "mdpa", "dmd")),
    ],
)
def test_each_method(on_two_ranks, method, split):
    signals, labels = points_of_two_classes()

    def fit(rank):
        given = {"signals": shard(signals, rank, split), "labels": shard(labels, rank, split)}
        return mt.discretize(
            [line(-1), line(1)], 6, method=method, max_iterations=1, group=rank, **given
        )

    assert_same_bank(on_two_ranks(fit))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "signals", "options"),
    [
        (waves, 60, {"size": 4}),
        (circle, 60, {"tolerance": 0.8}),
        (circle, 0, {"size": 4, "method": "remd", "min_spacing": 0.3}),
        (circle, 6, {"size": 12, "method": "remd"}),  # empty cells
        (decays, 0, {"size": 600}),
    ],
)
def test_one_manifold(on_two_ranks, kind, signals, options):
    given = noisy(kind(), signals)[1].cpu() if signals else None

    def fit(rank):
        part = shard(given, rank, signals // 3) if signals else None
        return mt.discretize(kind(), signals=part, max_iterations=1, group=rank, **options)

    assert_same_bank(on_two_ranks(fit))


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "method"), [(1, "auto"), (2, "cmd")])
def test_unlabelled_streams_continue_a_bank(on_two_ranks, classes, method, monkeypatch):
    monkeypatch.setattr(training_set, "HELD_SIGNALS", 16)
    signals = two_classes(35)[1].cpu()

    def fit(rank):
        manifolds = [pattern_manifold(2 * label) for label in range(classes)]
        start = mt.discretize(manifolds, 2, method="random")
        batches = list(shard(signals, rank, 30).split(20))
        options = {"method": method, "init": start, "max_iterations": 1, "group": rank}
        return mt.discretize(manifolds, 4, signals=batches, **options)

    assert_same_bank(on_two_ranks(fit))


@pytest.mark.slow
@pytest.mark.parametrize(("classes", "features"), [(1, True), (2, False)])
def test_learning(on_two_ranks, classes, features, monkeypatch):
    monkeypatch.setattr(templates, "_MAX_STEPS", 16)
    monkeypatch.setattr(examples, "_MAX_PER_CLASS", 30)
    signals, labels = noisy(pattern_manifold(), 8)[1].cpu(), torch.arange(8) % classes

    def fit(rank):
        options = {"center": "mass", "features": network() if features else None}
        manifolds = [pattern_manifold(2 * label, **options) for label in range(classes)]
        given = {"signals": shard(signals, rank, 3), "labels": shard(labels, rank, 3)}
        return mt.learn(manifolds, 2, group=rank, **given)

    assert_same_bank(on_two_ranks(fit))


@pytest.mark.parametrize("fit", [mt.discretize, mt.learn])
def test_bad_input_on_one_rank_raises_on_both(on_two_ranks, fit):
    signals = [randn(5, 2), torch.full((5, 2), torch.nan)]
    errors = on_two_ranks(lambda rank: fit(line(0), 2, signals=signals[rank], group=rank))
    assert ["NaN" in str(error) for error in errors] == [True, True]


def test_learn_does_not_offer_to_draw_signals_when_all_shards_are_empty(on_two_ranks):
    errors = on_two_ranks(lambda rank: mt.learn(line(0), 2, signals=randn(0, 2), group=rank))
    assert {str(error) for error in errors} == {
        "signals is empty on every rank; pass at least one signal"
    }
