"""Two real processes on loopback. Run as a script, this file is one of the ranks."""

import os
import subprocess
import sys
import warnings
import weakref
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist

import manitorch as mt
from tests.helpers import (
    PLACE,
    ROOT,
    assert_close,
    circle,
    decays,
    noisy,
    pattern_manifold,
    two_classes,
)

pytestmark = pytest.mark.slow

SPLITS = {"uneven": 70, "empty": 0}


def jobs(shard, group):
    """Each fit's bank, from the part of the signals that ``shard`` picks."""
    PLACE.update(device="cpu", dtype=torch.float64)
    manifold, (manifolds, signals, labels) = pattern_manifold(), two_classes(100)
    warnings.filterwarnings("ignore", "the coverage rests on")
    single = {"signals": noisy(manifold, 200)[1][shard], "group": group}
    several = {"signals": signals[shard], "labels": labels[shard], "group": group}
    banks = {
        "remd": mt.discretize(manifold, 40, method="remd", **single),
        "auto": mt.discretize(manifold, 6, **single),
        "cmd": mt.discretize(manifolds, 6, method="cmd", **several),
        "joint auto": mt.discretize(manifolds, 6, **several),
        "dmd": mt.discretize(manifolds, 6, method="dmd", **several),
        "learn": mt.learn(manifolds, 4, **several),
        "learn one": mt.learn(manifold, 4, **single),
        "drawn": mt.discretize(manifold, 4, method="remd", group=group, max_iterations=3),
        "tolerance": mt.discretize(manifold, tolerance=1.0, max_iterations=4, **single),
        "drawn tolerance": mt.discretize(circle(), tolerance=0.5, group=group, max_iterations=4),
        "large": mt.discretize(decays(), 600, group=group),
        "large tolerance": mt.discretize(decays(), tolerance=0.017, group=group, max_iterations=4),
    }
    return {
        name: (b.params, b.history.errors, repr((b.calibration, b.templates.sum(0).tolist())))
        for name, b in banks.items()
    }


def refusal(**options):
    try:
        mt.discretize(pattern_manifold(), group=dist.group.WORLD, method="remd", **options)
    except ValueError as error:
        return str(error)
    return "no error"


def run_rank(rank, folder):
    store = f"file://{folder / 'store'}"
    dist.init_process_group("gloo", store, timedelta(seconds=120), world_size=2, rank=rank)
    results = {
        name: jobs(slice(at, None) if rank else slice(at), dist.group.WORLD)
        for name, at in SPLITS.items()
    }
    signals = noisy(pattern_manifold(), 9)[1]
    results["bad signal"] = refusal(size=3, signals=signals * (torch.nan if rank else 1))
    results["bad size"] = refusal(size=3 * rank, signals=signals)
    results["other size"] = refusal(size=3 + rank, signals=signals)
    results["all empty"] = refusal(size=3, signals=signals[:0])
    group = weakref.ref(dist.group.WORLD)
    dist.destroy_process_group()
    results["group freed"] = group() is None
    torch.save(results, folder / f"{rank}.pt")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    settings = {"OMP_NUM_THREADS": "1", "GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)}
    processes = [
        subprocess.Popen([sys.executable, __file__, str(rank), folder], env=os.environ | settings)
        for rank in range(2)
    ]
    try:
        assert [process.wait(280) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.fixture(scope="module")
def alone():
    place = dict(PLACE)
    try:
        return jobs(slice(None), None)
    finally:
        PLACE.update(place)


@pytest.mark.parametrize("split", SPLITS)
def test_ranks_end_with_the_same_bank(ranks, split):
    for name, (params, *records) in ranks[0][split].items():
        assert torch.equal(params, ranks[1][split][name][0]), name
        assert records == list(ranks[1][split][name][1:]), name


@pytest.mark.parametrize("split", SPLITS)
def test_two_ranks_equal_one_process(ranks, alone, split):
    for name in ("remd", "cmd", "drawn"):
        for found, expected in zip(ranks[0][split][name][:2], alone[name][:2], strict=True):
            assert_close(found, expected, 1e-4)
    assert len(ranks[0][split]["drawn tolerance"][0]) in (6, 7)
    for name in ("auto", "joint auto", "learn", "learn one"):
        assert ranks[0][split][name][1][-1] < alone[name][1][-1] + 0.06


def test_bad_input_on_one_rank_raises_on_all(ranks):
    for rank in ranks:
        assert "NaN" in rank["bad signal"]
        assert "size must be at least 1" in rank["bad size"]
        assert "ranks differ" in rank["other size"]
        assert "empty" in rank["all empty"]
    assert "rank 1" in ranks[0]["bad signal"]


def test_no_fit_keeps_the_group_alive(ranks):
    # The threads of a group that outlives destroy_process_group can abort the process at exit.
    assert [rank["group freed"] for rank in ranks] == [True, True]


if __name__ == "__main__":
    run_rank(int(sys.argv[1]), Path(sys.argv[2]))
