import threading
import time

import pytest
import torch

from manitorch.kernels import launch


@pytest.fixture(params=["torch's pool", "own pool"])
def threads(request, monkeypatch):
    if request.param == "own pool":
        monkeypatch.setattr(launch, "_openmp_parallel", None)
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


def test_a_failure_in_a_worker_is_raised(threads):
    threads(2)
    with pytest.raises(ZeroDivisionError):
        launch.launch(lambda start, stop: 1 / 0, 100, 10**6)
