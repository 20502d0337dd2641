"""Default devices, CUDA's memory and autocast."""

import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import manitorch as mt
from manitorch.core import chunking
from manitorch.fitting.methods import METHODS
from tests.helpers import (
    PLACE,
    assert_close,
    blob,
    noisy,
    object_manifold,
    pattern_manifold,
    toy_mesh,
    two_classes,
)
from tests.objects import scenes as object_scenes


@pytest.fixture
def meta_default():
    yield lambda: torch.set_default_device("meta")
    torch.set_default_device(None)


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.slow
def test_the_whole_job_makes_no_tensor_on_the_default_device(meta_default, dtype, tmp_path):
    pattern, (_, signals, labels) = blob().to(dtype), two_classes(20)
    signals = signals.cpu()
    meta_default()
    manifolds = {
        "pattern": mt.PatternManifold(pattern, shift_x=(-2, 2), center="mass"),
        "object": mt.ObjectManifold(toy_mesh(), (24, 24), angle_z=None, align="pca").to(dtype),
    }
    for manifold in manifolds.values():
        manifold.check()
        assert mt.project(manifold, signals[:2], method="gradient").distance.isfinite().all()
    for method in METHODS:
        options = {"signals": signals, "labels": labels, "method": method, "max_iterations": 1}
        bank = mt.discretize(manifolds, 4, **options)
    assert len(mt.discretize(manifolds["pattern"], 3, signals=signals, max_iterations=1)) == 3
    bank.save(tmp_path / "bank")
    bank = mt.Bank.load(tmp_path / "bank")
    assert bank.match(signals[:3], refine=True).distance.dtype == dtype
    assert bank(signals).device.type == bank.topk(signals, 2).index.device.type == "cpu"
    assert math.isfinite(mt.evaluate(bank, signals[:5], labels[:5]).mean)


@pytest.mark.usefixtures("implementation")
@pytest.mark.slow
def test_a_pose_estimator_makes_no_tensor_on_the_default_device(meta_default, tmp_path):
    objects, image, masks = object_scenes.pair()
    meta_default()
    dense = objects[0].mesh.subdivide().subdivide().subdivide()
    mt.PoseEstimator(dense, size=6, poses=objects[0].rotation[None]).save(tmp_path / "file")
    estimator = mt.PoseEstimator.load(tmp_path / "file")
    with torch.inference_mode(), torch.autocast("cpu"):
        poses = estimator.estimate(image, object_scenes.INTRINSICS, masks=masks[:1], labels=[0])
    poses = estimator.refine(image, object_scenes.INTRINSICS, poses)
    assert object_scenes.errors(poses, objects[:1])[0] < 0.05


def test_cuda_chunks_follow_the_free_memory(monkeypatch):
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0)
    rows = []
    for free in (0, 2**30, 2**33):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _, free=free: (free, 2**34))
        rows.append(chunking.chunk_rows(1024, torch.device("cuda")))
    assert rows == [1, 2**12, 2**15]


def test_cuda_is_asked_for_its_free_memory_once_in_a_call(monkeypatch):
    asked, chunk_rows = [], chunking.chunk_rows
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda _: 0)
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: asked.append(1) or (2**26, 2**34))
    monkeypatch.setattr(chunking, "CACHE_VALUES", 0)
    monkeypatch.setattr(chunking, "chunk_rows", lambda n, *_: chunk_rows(n, torch.device("cuda")))
    manifold = object_manifold(backend="torch", angle_y=None, angle_z=None)
    params, signals = noisy(manifold, 8)
    bank = mt.discretize(manifold, 4, method="grid")
    calls = [
        lambda: manifold(params),
        lambda: manifold.jacobian(params),
        lambda: mt.project(manifold, signals.split(4)),
        lambda: mt.discretize(manifold, 2, signals=signals, method="remd", max_iterations=1),
        lambda: bank.match(signals.split(4), refine=True),
        lambda: bank(signals),
        lambda: mt.evaluate(bank, signals),
        lambda: mt.plot.matches(bank, signals, refine=True),
        lambda: mt.plot.cells(bank, signals),
    ]
    for call in calls:
        asked.clear()
        call()
        assert len(asked) == 1


def test_projection_by_gradient_needs_no_backward_pass_of_grid_sample():
    class Deterministic(TorchDispatchMode):
        refused = 0

        def __torch_dispatch__(self, op, types, args=(), kwargs=None):
            if op.overloadpacket is torch.ops.aten.grid_sampler_2d_backward:
                self.refused += 1
                raise RuntimeError("as on CUDA, it does not have a deterministic implementation")
            return op(*args, **(kwargs or {}))

    manifold = pattern_manifold(angle=(-1, 1), shift_y=None).cpu()
    params, signals = noisy(manifold, 2, noise=0)
    with Deterministic() as mode:
        found = mt.project(manifold, signals, method="gradient", init=params + 0.05)
    assert mode.refused
    assert_close(found.params, params, 0.01)


def test_autocast_changes_nothing():
    manifold = pattern_manifold()
    signals = noisy(manifold, 40)[1]

    def job():
        bank = mt.discretize(manifold, 4, signals=signals, method="remd")
        return bank.params, bank(signals), mt.project(manifold, signals).distance

    with torch.autocast(PLACE["device"].type, torch.bfloat16):
        found = job()
    for ours, expected in zip(found, job(), strict=True):
        assert_close(ours, expected, 1e-4)
