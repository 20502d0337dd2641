"""Lazy, packed and masked arrays give what the same values give in an ordinary array."""

import tracemalloc

import h5py
import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.core import chunking
from tests.helpers import blob, two_classes

CHUNK_SIGNALS = 16


class LazyArray:
    """Has only a shape and slicing, and records how many rows each read takes."""

    def __init__(self, values):
        self._values = values
        self.shape = values.shape
        self.reads = []

    def __getitem__(self, rows):
        assert (rows.stop or 0) <= self.shape[0]
        self.reads.append(len(self._values[rows]))
        return self._values[rows].copy()


@pytest.fixture(scope="module")
def problem():
    """A bank of two classes, with NumPy signals and their labels."""
    manifolds, signals, labels = two_classes(20)
    return mt.discretize(manifolds, 8, method="grid"), signals.cpu().numpy(), labels.numpy()


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunking, "CACHE_VALUES", CHUNK_SIGNALS * 24 * 24)
    monkeypatch.setattr(chunking, "BATCH_VALUES", CHUNK_SIGNALS * 24 * 24)
    monkeypatch.setattr(chunking, "_GPU_VALUES", CHUNK_SIGNALS * 24 * 24)


def calibration(bank, signals):
    bank = mt.Bank.from_params(bank.manifolds, bank.params[:2])
    bank.calibrate(signals)
    return torch.tensor([bank.calibration.signals, bank.calibration.typical])


CALLS = {
    "match": lambda bank, x, y: bank.match(x).distance,
    "refine": lambda bank, x, y: bank.match(x, refine=True).params,
    "topk": lambda bank, x, y: bank.topk(x, 3).index,
    "predict": lambda bank, x, y: bank.predict(x),
    "doubtful": lambda bank, x, y: bank.doubtful(x),
    "calibrate": lambda bank, x, y: calibration(bank, x),
    "forward": lambda bank, x, y: bank(x),
    "project": lambda bank, x, y: mt.project(bank.manifolds[0], x).params,
    "prepare": lambda bank, x, y: bank.manifolds[0].prepare(x),
    "align": lambda bank, x, y: bank.manifolds[0].align(x, bank.manifolds[0].domain.grid(40)),
    "evaluate": lambda bank, x, y: mt.evaluate(bank, x, y).confusion,
    "registration_error": lambda bank, x, y: mt.registration_error(bank, x),
    "discretize": lambda bank, x, y: (
        mt.discretize(bank.manifolds, 2, signals=x, labels=y, method="remd").params
    ),
    "learn": lambda bank, x, y: mt.learn(bank.manifolds[0], 2, signals=x).templates,
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_lazy_array_is_read_in_chunks(problem, call, small_chunks):
    bank, signals, labels = problem
    expected = call(bank, torch.from_numpy(signals), labels)
    lazy = LazyArray(signals)
    torch.testing.assert_close(call(bank, lazy, LazyArray(labels)), expected)
    assert max(lazy.reads) == CHUNK_SIGNALS


def test_hdf5_signals_labels_and_streams(problem, tmp_path):
    grid, signals, labels = problem
    names = np.array(["écrou", "vis"], dtype=object)
    bank = mt.Bank.from_params(dict(zip(names, grid.manifolds, strict=True)), grid.params[:4])
    expected = mt.evaluate(bank, signals, labels)
    with h5py.File(tmp_path / "data.h5", "w") as file:
        images = file.create_dataset("images", data=signals, dtype=">f4", compression="gzip")
        classes = file.create_dataset("classes", data=names[labels], dtype=h5py.string_dtype())
        batches = file.create_dataset("batches", data=signals.reshape(4, 10, 24, 24))
        singles = [file.create_dataset(str(n), data=image) for n, image in enumerate(signals)]
        records = file.create_dataset("records", data=packed(signals, (2,)).base)
        for arguments in [
            (records.fields("values"), labels),
            (images, classes),
            ([(images, classes)],),
            (batches, labels),
            (singles, labels),
        ]:
            found = mt.evaluate(bank, *arguments)
            assert torch.equal(found.confusion, expected.confusion)
            torch.testing.assert_close(found.errors, expected.errors)


def test_a_bad_lazy_array_is_named_without_being_read(problem, small_chunks):
    bank, signals, _ = problem
    lazy = LazyArray(signals[:, None])
    with pytest.raises(ValueError, match="drop the channel axis"):
        bank.match(lazy)
    lazy.shape = (np.nan, 24, 24)
    with pytest.raises(ValueError, match="unknown length"):
        bank.match(lazy)
    assert not lazy.reads
    lazy = LazyArray(signals)
    lazy.shape = (41, 24, 24)
    with pytest.raises(ValueError, match=r"signals\[32:41\] gave 8"):
        bank.match(lazy)


@pytest.mark.parametrize("name", ["match", "forward", "prepare", "align"])
def test_a_bad_signal_is_numbered_across_chunks(problem, name, small_chunks):
    bank, signals, labels = problem
    signals = signals.copy()
    signals[37, 3, 3] = np.nan
    with pytest.raises(ValueError, match=r"signals\[37\] holds NaN"):
        CALLS[name](bank, LazyArray(signals), labels)


@pytest.mark.parametrize("name", ["match", "forward", "prepare"])
def test_a_read_only_memory_map_is_not_copied_whole(problem, name, small_chunks, tmp_path):
    bank, signals, labels = problem
    np.save(tmp_path / "signals.npy", np.tile(signals, (10, 1, 1)))
    mapped = np.load(tmp_path / "signals.npy", mmap_mode="r")
    CALLS[name](bank, mapped, labels)  # loads the kernels
    tracemalloc.start()  # it sees NumPy's allocations, and not torch's
    try:
        CALLS[name](bank, mapped, labels)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < mapped.nbytes / 2


def packed(values, padding):
    """The values as a field of a record array. It starts one byte into each record."""
    fields = [("flag", "u1"), ("values", values.dtype, values.shape[1:]), ("rest", "u1", padding)]
    records = np.zeros(len(values), fields)
    records["values"] = values
    assert not records["values"].flags.aligned
    return records["values"]


@pytest.mark.parametrize("padding", [(2,), (7,)], ids=["odd strides", "odd address"])
def test_a_field_of_a_packed_record_array(problem, padding):
    bank, signals, labels = problem
    for name in ("match", "forward", "align", "evaluate"):
        found = CALLS[name](bank, packed(signals, padding), packed(labels, padding))
        assert torch.equal(found, CALLS[name](bank, signals, labels))
    pattern, params = blob().numpy(), np.array([[0.5], [1.0]])
    found = mt.PatternManifold(packed(pattern, padding))(packed(params, padding))
    assert torch.equal(found, mt.PatternManifold(pattern)(params))


def masked(values, any_masked=True):
    """A masked array with at most its last value masked."""
    mask = np.zeros(np.shape(values), bool)
    mask.flat[-1] = any_masked
    return np.ma.array(values, mask=mask)


def masked_tensor(values):
    return torch.masked.masked_tensor(torch.tensor(values.data), torch.tensor(~values.mask))


FORMS = {
    "array": lambda values: values,
    "list": list,
    "nested lists": lambda values: [list(signal) for signal in values],
    "stream": lambda values: iter([values[:30], values[30:]]),
    "stream with labels": lambda values: [(values, np.zeros(len(values)))],
    "lazy": LazyArray,
    "tensor": masked_tensor,
}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_masked_signals_are_refused_unless_nothing_is_masked(problem, form):
    bank, signals, _ = problem
    with pytest.raises(ValueError, match=r"signals holds masked values.*mask="):
        bank.match(form(masked(signals)))
    found = bank.match(form(masked(signals, any_masked=False)))
    assert torch.equal(found.distance, bank.match(signals).distance)


def test_every_other_masked_argument_is_refused_by_name(problem):
    bank, signals, labels = problem
    manifold, image = bank.manifolds[0], signals[0]
    calls = {
        "pattern": lambda: mt.PatternManifold(masked(image)),
        "mask": lambda: mt.PatternManifold(image, mask=masked(image > 0)),
        "params": lambda: manifold([[0.0, np.ma.masked, 0.0]]),
        "init": lambda: mt.project(manifold, signals, init=masked(np.zeros(3))),
        "labels": lambda: mt.evaluate(bank, signals, masked(labels)),
        "vertices": lambda: mt.ObjectManifold((masked(np.eye(3)), [[0, 1, 2]])),
        "scene": lambda: mt.Locator(image).find(masked(np.tile(image, (3, 3)))),
        "k": lambda: bank.topk(signals, masked(2)),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match=rf"^{name} holds masked values.*\.filled"):
            call()
