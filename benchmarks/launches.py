"""Launches and host syncs of the public calls, counted on the simulated device of the tests.

Counts follow the data, so each is a mean over seeded signals near the manifold and far from it.
"""

import functools
import statistics
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

import manitorch as mt
from benchmarks import common, composed
from tests import helpers, second_device
from tests.objects import scenes as object_scenes
from tests.stacks import movies

_SIGNALS, _SIZE = 256, (50, 60)
_NEAR, _FAR, _LOST = 0.01, 0.1, 10.0  # noise in each pixel; correlations of 0.9, 0.2 and none

Work = Callable[[], Any]


class Case(NamedTuple):
    """A call, made ready for some level of noise, and the most that it may cost."""

    ready: Callable[[float], Work]
    launches: int
    syncs: int
    noises: Sequence[float] = (_NEAR, _FAR)

    def counted(self) -> tuple[int, int]:
        """The mean launches and syncs. A blocking upload counts as a sync."""
        counts = []
        for noise in self.noises:
            work = self.ready(noise)
            with second_device.counting() as cost:
                work()
            counts.append((cost.launches, cost.waits))
        launches, syncs = (round(statistics.fmean(own)) for own in zip(*counts, strict=True))
        return launches, syncs


def _pattern(variant: int = 0, **options: Any) -> mt.Manifold:
    shifts = {"shift_x": (-4, 4), "shift_y": (-4, 4)}
    return mt.PatternManifold(helpers.blob(*_SIZE, variant), **shifts, **options)


def _affine() -> mt.Manifold:
    return _pattern(**helpers.AFFINE)


def _projective() -> mt.Manifold:
    return _pattern(**helpers.PROJECTIVE)


def _edges() -> mt.Manifold:
    return _pattern(features="edges")


def _object() -> mt.Manifold:
    return mt.ObjectManifold(helpers.toy_mesh(), (24, 24))


def _chirp() -> mt.Manifold:
    domain = mt.Domain({"frequency": (500, 900), "rate": (1e4, 9e4), "decay": (4e-3, 2e-2)})
    return mt.FunctionManifold(helpers.chirp_signals, domain)


def _signals(manifold: mt.Manifold, noise: float, count: int = _SIGNALS, seed: int = 0) -> Tensor:
    return helpers.noisy(manifold, count, noise, seed)[1].to(second_device.DEVICE)


def _on_bank(size: int, call: Callable[..., Any], **options: Any) -> Callable[[float], Work]:
    def ready(noise: float) -> Work:
        queries = _signals(_pattern(), noise)
        bank = mt.discretize(_pattern(**options), size, method="random").to(queries.device)
        call(bank, queries[:1])  # builds the index, and the grid if it needs one
        return lambda: call(bank, queries)

    return ready


def _refined(bank: mt.Bank, queries: Tensor) -> mt.Match:
    return bank.match(queries, refine=True)


def _aligned(manifold: mt.PatternManifold, signals: Tensor) -> Tensor:
    return manifold.align(signals, signals[:, 0, :3])


def _differentiated(manifold: mt.Manifold, signals: Tensor) -> tuple[Tensor, ...]:
    leaf = signals.detach().requires_grad_()
    return torch.autograd.grad(mt.project(manifold, leaf, differentiable=True).params.sum(), leaf)


def _canonicalizing(noise: float) -> Work:
    layer = mt.Canonicalizer(_pattern().to(second_device.DEVICE))
    return functools.partial(layer, _signals(_pattern(), noise, 32))


def _training_step(bank: mt.Bank, queries: Tensor) -> None:
    bank.trainable()(queries).sum().backward()
    bank.templates.data.mul_(0.99)


def _on_manifold(
    call: Callable[..., Any], kind: Callable[[], mt.Manifold] = _pattern, count: int = _SIGNALS
) -> Callable[[float], Work]:
    def ready(noise: float) -> Work:
        signals = _signals(kind(), noise, count)
        manifold = kind().to(signals.device)
        call(manifold, signals[:1])
        return lambda: call(manifold, signals)

    return ready


def _of_params(call: Callable[..., Any]) -> Callable[[float], Work]:
    def ready(_: float) -> Work:
        manifold = _pattern().to(second_device.DEVICE)
        return functools.partial(call, manifold, manifold.domain.sample(_SIGNALS, helpers.seeded()))

    return ready


def _fit(method: str, classes: int = 2, **options: Any) -> Callable[[float], Work]:
    def ready(noise: float) -> Work:
        manifolds, count = [_pattern(2 * label) for label in range(classes)], _SIGNALS // classes
        signals = torch.cat([_signals(m, noise, count, 7 * i) for i, m in enumerate(manifolds)])
        given = {"signals": signals, "labels": torch.arange(_SIGNALS) // count, **options}
        manifolds = [manifold.to(signals.device) for manifold in manifolds]
        if method == "learn":
            return lambda: mt.learn(manifolds, 8, **given)
        return lambda: mt.discretize(manifolds, 8, method=method, **given)

    return ready


def _large(_: float) -> Work:
    return functools.partial(mt.discretize, _chirp().to(second_device.DEVICE), 2048)


def finding(instances: int, **options: Any) -> Callable[[float], Work]:
    def ready(noise: float) -> Work:
        rng = np.random.default_rng(0)
        part = composed.KINDS["solid"](rng)
        scene = composed.composed(part, rng, count=instances, scale=(1, 1), noise=noise)[0]
        locator = mt.Locator(part.pattern, **options).float().to(second_device.DEVICE)
        locator.find(scene[:150, :150])  # uploads its plans
        return functools.partial(locator.find, torch.from_numpy(scene).to(second_device.DEVICE))

    return ready


def estimating(copies: int, call: str = "estimate") -> Callable[[float], Work]:
    """On a photograph with two objects, each of which is marked so many times."""

    def ready(_: float) -> Work:
        objects, image, masks = object_scenes.pair()
        estimator = object_scenes.estimator().to(second_device.DEVICE)
        image, masks = (torch.from_numpy(part).to(second_device.DEVICE) for part in (image, masks))
        photograph = (image, object_scenes.INTRINSICS)
        if call == "refine":
            poses = object_scenes.nearby_poses(objects * copies, [0, 1] * copies)
            return functools.partial(estimator.refine, *photograph, poses)
        marks = {"masks": masks.repeat(copies, 1, 1), "labels": [0, 1] * copies}
        estimator.estimate(*photograph, masks=masks, labels=[0, 1])  # builds the indexes
        return functools.partial(estimator.estimate, *photograph, **marks)

    return ready


def registering(count: int, jumps: Sequence[int] = (), call: str = "") -> Callable[[float], Work]:
    """On a drifting stack of 128 x 128 pixels."""

    def ready(noise: float) -> Work:
        rng, size = np.random.default_rng(0), (128, 128)
        matrices = movies.drift(rng, count, size, step=0.3, jumps=jumps)
        frames = movies.film(movies.clouds(256), matrices, size)
        frames += noise * rng.standard_normal(frames.shape, np.float32)
        stack = torch.from_numpy(frames).to(second_device.DEVICE)
        return functools.partial(
            mt.register(stack).align if call == "align" else mt.register, stack
        )

    return ready


_ONCE = (_NEAR,)
CASES = {
    "`match`, 64 templates": Case(_on_bank(64, mt.Bank.match), 30, 1),
    "`match`, 4,096 templates": Case(_on_bank(4096, mt.Bank.match), 45, 2),
    "`match`, 64 templates, `zncc`": Case(_on_bank(64, mt.Bank.match, normalize="zncc"), 35, 1),
    "`match`, 64 templates, edges": Case(_on_bank(64, mt.Bank.match, features="edges"), 110, 3),
    "`topk`, 5 of 64": Case(_on_bank(64, functools.partial(mt.Bank.topk, k=5)), 35, 1),
    "`bank(signals)`": Case(_on_bank(64, mt.Bank.forward), 60, 2),
    "`bank(signals)`, trainable, with backward": Case(_on_bank(64, _training_step), 110, 5, _ONCE),
    "`match(refine=True)`": Case(_on_bank(64, _refined), 1500, 16),
    "`match(refine=True)`, 4,096 templates": Case(_on_bank(4096, _refined), 1400, 18),
    "`doubtful`": Case(_on_bank(64, mt.Bank.doubtful), 1200, 15, _ONCE),
    "`evaluate`": Case(_on_bank(64, mt.evaluate), 1500, 17),
    "`manifold(params)`": Case(_of_params(mt.Manifold.forward), 55, 2, _ONCE),
    "`jacobian`": Case(_of_params(mt.Manifold.jacobian), 75, 2, _ONCE),
    "`matrices`": Case(_of_params(mt.PatternManifold.matrices), 35, 1, _ONCE),
    "`prepare`": Case(_on_manifold(mt.Manifold.prepare), 25, 1, _ONCE),
    "`align`": Case(_on_manifold(_aligned), 70, 2, _ONCE),
    "`project`": Case(_on_manifold(mt.project), 1200, 12, (0, _NEAR, _FAR, _LOST)),
    "`project`, 32 signals, differentiable, with backward": Case(
        _on_manifold(_differentiated, count=32), 1900, 17, _ONCE
    ),
    "`Canonicalizer`, 32 signals": Case(_canonicalizing, 1150, 5, _ONCE),
    "`project`, 8 affine poses": Case(_on_manifold(mt.project, _affine, 8), 7500, 32),
    "`project`, 8 projective poses": Case(_on_manifold(mt.project, _projective, 8), 11500, 36),
    "`project`, edges of 32 images": Case(_on_manifold(mt.project, _edges, 32), 2600, 24, _ONCE),
    "`project`, a function of 3 parameters": Case(_on_manifold(mt.project, _chirp), 2200, 42),
    "`project`, all rotations": Case(_on_manifold(mt.project, helpers.crystal), 5200, 86, _ONCE),
    "`project`, under a constraint": Case(
        _on_manifold(mt.project, helpers.decays), 5000, 60, _ONCE
    ),
    "`project`, complex": Case(_on_manifold(mt.project, helpers.waves), 1000, 20, _ONCE),
    "`project`, 32 views of a mesh": Case(_on_manifold(mt.project, _object, 32), 4200, 46, _ONCE),
    "`find`, 640 x 480": Case(finding(8), 5200, 55, _ONCE),
    "`find`, scales 0.8 to 1.25": Case(finding(8, scale=(0.8, 1.25)), 6100, 62, _ONCE),
    "`find`, tilt of 0.8": Case(finding(8, tilt=0.8), 4600, 56, _ONCE),
    "`find`, edges": Case(finding(8, features="edges"), 3500, 36, _ONCE),
    "`estimate`, 2 objects": Case(estimating(1), 11000, 32, _ONCE),
    "`refine`, 2 objects, no masks": Case(estimating(1, "refine"), 12000, 38, _ONCE),
    "`register`, 32 frames": Case(registering(32), 3400, 40, _ONCE),
    "`register`, with a jump": Case(registering(32, jumps=[16]), 12000, 48, _ONCE),
    "`Registration.align`": Case(registering(8, call="align"), 45, 1, _ONCE),
    "REMD": Case(_fit("remd"), 12000, 128),
    "CMD": Case(_fit("cmd"), 26000, 220),
    "MDPA": Case(_fit("mdpa"), 31000, 160),
    "auto": Case(_fit("auto"), 52000, 340),
    "MDSA, 30 iterations": Case(_fit("mdsa", max_iterations=30), 16000, 300, _ONCE),
    "DMD, 1 iteration": Case(_fit("dmd", max_iterations=1), 15000, 140, _ONCE),
    "auto, one manifold": Case(_fit("auto", classes=1), 12000, 140, _ONCE),
    "auto, 2,048 templates, no signals": Case(_large, 5500, 125, _ONCE),
    "`learn`": Case(_fit("learn"), 76000, 340, _ONCE),
}


def main() -> None:
    rows = []
    for name, case in CASES.items():
        launches, syncs = case.counted()
        rows.append([name, f"{launches:,} / {syncs:,}", f"{case.launches:,} / {case.syncs:,}"])
    common.print_table("On the simulated device", ["call", "launches / syncs", "budget"], rows)


if __name__ == "__main__":
    main()
