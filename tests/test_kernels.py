import threading
import time

import numba
import numpy as np
import pytest
import torch

from manitorch.kernels import launch, simd
from manitorch.kernels import threads as kernel_threads


@pytest.fixture(params=["torch's pool", "own pool"])
def threads(request, monkeypatch):
    if request.param == "own pool":
        monkeypatch.setattr(kernel_threads, "_openmp_parallel", None)
    monkeypatch.setattr(kernel_threads, "_contention", kernel_threads._Contention())
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.parametrize("count", [1, 2])
def test_each_row_runs_once_on_as_many_threads_as_torch_has(threads, count):
    threads(count)
    visits, workers = torch.zeros(101), set()

    def work(start, stop, out):
        out[start:stop] += 1
        workers.add(threading.get_ident())
        time.sleep(0.03)

    launch.launch(work, 101, 10**6, visits)
    assert (visits == 1).all()
    assert len(workers) == count


def test_results_come_in_the_order_of_the_rows(threads):
    threads(2)
    parts = launch.launch(lambda start, stop: list(range(start, stop)), 101, 10**7)
    assert len(parts) > 2
    assert [row for part in parts for row in part] == list(range(101))


@pytest.mark.parametrize("count", [1, 2])
def test_threads_take_each_row_once(threads, count):
    @numba.njit(nogil=True)
    def work(counter, out):
        while True:
            row = launch.next_row(counter)
            if row >= len(out):
                break
            out[row] += 1

    threads(count)
    work(np.zeros(1, np.int64), np.zeros(1, np.float32))  # so that the threads start together
    visits = torch.zeros(10**6)
    launch.launch_dynamic(work, len(visits), 1, visits)
    assert (visits == 1).all()


def test_threads_pause_after_they_were_held_up(threads, monkeypatch):
    def bounds(start, stop):
        return start, stop

    threads(2)
    kernel_threads._contention._pause = 1000
    launch.launch(lambda *_: time.sleep(0.05), 2, 10**6)  # as if another process had the core
    assert launch.launch(bounds, 2, 10**6) == [(0, 2)]
    others = []
    with kernel_threads.serial_if_contended():
        other = threading.Thread(target=lambda: others.append(torch.get_num_threads()))
        other.start()
        other.join()
        assert torch.get_num_threads() == (1 if kernel_threads._set_thread_count else 2)
    assert [torch.get_num_threads(), *others] == [2, 2]

    later = time.monotonic() + 1001
    monkeypatch.setattr(time, "monotonic", lambda: later)
    assert launch.launch(bounds, 2, 10**6) == [(0, 1), (1, 2)]


def test_a_loss_that_gains_make_up_for_pauses_no_threads():
    contention = kernel_threads._Contention()
    for _ in range(10):
        contention.record(seconds=0.005, serial_seconds=0.001)
        contention.record(seconds=0.005, serial_seconds=0.01)
    assert not contention.is_high


def test_vectors_compute_as_numpy_does():
    @numba.njit
    def compute(values, out):
        left, right = simd.load(values, 1), simd.load(values, simd.LANES + 2)
        simd.store(out, 0, simd.maximum(left * right - 0.5, left) + simd.rsqrt(right))
        return simd.is_at_least(left, right)

    values = np.random.default_rng(0).uniform(0.1, 3, 3 * simd.LANES).astype(np.float32)
    out = np.zeros(simd.LANES + 1, np.float32)
    bits = compute(values, out)
    left, right = values[1:][: simd.LANES], values[simd.LANES + 2 :][: simd.LANES]
    assert np.allclose(out, [*(np.maximum(left * right - 0.5, left) + right**-0.5), 0], 1e-6, 0)
    assert [bool(bits >> lane & 1) for lane in range(simd.LANES)] == (left >= right).tolist()


def test_a_vector_reads_bytes_as_numbers():
    @numba.njit
    def copy(values, out):
        simd.store(out, 0, simd.load(values, 3))

    values = np.arange(256, dtype=np.uint8)[::-1].copy()
    out = np.zeros(simd.LANES, np.float32)
    copy(values, out)
    assert out.tolist() == values[3 : 3 + simd.LANES].tolist()


def test_a_failure_in_a_worker_is_raised(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        launch.launch(lambda start, stop: 1 / 0, 100, 10**6)
