"""Registering time-lapse stacks: ``register`` against OpenCV's ECC and pystackreg.

OpenCV draws each stack from a real picture, with bleaching to half and Gaussian noise. The method
was developed on other seeds, and on other pictures except the retina, which is the faintest.
"""

import functools
import warnings
from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import cv2
import numpy as np
import skimage.data
import torch
from numpy import ndarray
from pystackreg import StackReg

import manitorch as mt
from benchmarks import common
from tests.stacks import movies

_SIZE, _FRAMES, _QUICK_FRAMES = (384, 384), 60, 6
_NOISE = 8.0  # grey levels of 255
_BLEACHING = 0.5  # the last frame's gain
_JUMPS = 4  # in each stack, of 40 pixels and 25 degrees
_SEED = 2000
_TARGET = 0.25  # pixels
_SKIMAGE = ("astronaut", "gravel", "hubble_deep_field", "immunohistochemistry", "retina")
_PHOTOGRAPHS = ("oxford/boat/1.png", "oxford/leuven/1.png", "lmo/test/*/rgb/000003.jpg")
_STACKREG_MODES = ("first", "previous")  # its third, "mean", blurs a drifting stack

Method = Callable[[ndarray], ndarray]


def pictures(options: Namespace) -> list[ndarray]:
    """Grey, from 0 to 255."""
    images = [getattr(skimage.data, name)() for name in _SKIMAGE]
    images += [cv2.imread(str(next(options.data.glob(name)))) for name in _PHOTOGRAPHS]
    greys = [np.atleast_3d(image).mean(2, dtype=np.float32) for image in images]
    return greys[:1] if options.quick else greys


def stacks(options: Namespace, jumps: int = 0) -> Iterator[tuple[ndarray, ndarray]]:
    """The frames and the true matrices for each picture."""
    count = _QUICK_FRAMES if options.quick else _FRAMES
    for number, picture in enumerate(pictures(options)):
        rng = np.random.default_rng([_SEED, number, jumps])
        times = rng.choice(np.arange(1, count), jumps, replace=False)
        truth = movies.drift(rng, count, _SIZE, jumps=times.tolist())
        gains = np.geomspace(1, _BLEACHING, count)[:, None, None]
        frames = gains * movies.film(picture, truth, _SIZE) + rng.normal(0, _NOISE, (count, *_SIZE))
        yield frames.astype(np.float32), truth


def ours(frames: ndarray, device: torch.device) -> ndarray:
    return mt.register(torch.from_numpy(frames).to(device)).matrices.cpu().numpy()


def chained_ecc(frames: ndarray, tolerance: float, multi_scale: bool = False) -> ndarray:
    """Each frame against the first, from the matrix of the frame before."""
    criteria = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 50, tolerance)
    align: Any = functools.partial(
        cv2.findTransformECC, motionType=cv2.MOTION_EUCLIDEAN, criteria=criteria
    )
    if multi_scale:
        settings = cv2.ECCParameters()
        settings.motionType, settings.criteria = cv2.MOTION_EUCLIDEAN, criteria
        align = functools.partial(cv2.findTransformECCMultiScale, eccParams=settings)
    matrices = np.tile(np.eye(3, dtype=np.float32), (len(frames), 1, 1))
    for time in range(1, len(frames)):
        try:
            matrices[time, :2] = align(frames[0], frames[time], matrices[time - 1, :2].copy())[1]
        except cv2.error:  # it did not converge
            matrices[time] = matrices[time - 1]
    return matrices


def stackreg(frames: ndarray, mode: str) -> ndarray:
    with warnings.catch_warnings(action="ignore"):  # it second-guesses the time axis
        matrices = StackReg(StackReg.RIGID_BODY).register_stack(frames, reference=mode)
    return matrices @ np.linalg.inv(matrices[0])


def methods(options: Namespace) -> dict[str, Method]:
    cv2.setNumThreads(torch.get_num_threads())
    found: dict[str, Method] = {
        "`register`": functools.partial(ours, device=options.device),
        # At its default of 1e-3, plain ECC stops pixels short in faint pictures.
        "ECC": functools.partial(chained_ecc, tolerance=1e-4),
    }
    if hasattr(cv2, "findTransformECCMultiScale"):
        found["multi-scale ECC"] = functools.partial(chained_ecc, tolerance=1e-3, multi_scale=True)
    return found


def error_columns(errors: list[ndarray]) -> dict[str, str]:
    """Of each frame's worst corner, in pixels. The reference is left out."""
    values = np.concatenate([stack[1:] for stack in errors])
    return {
        "median error": f"{np.median(values):.3f}",
        "mean error": f"{values.mean():.3f}",
        "worst error": f"{values.max():.3f}",
        f"over {_TARGET} px": f"{(values > _TARGET).sum()} of {len(values)}",
        "stacks with any": f"{sum(stack.max() > _TARGET for stack in errors)} of {len(errors)}",
    }


def drift(options: Namespace) -> Iterator[dict[str, Any]]:
    """Smooth drift. Errors are in pixels, at each frame's worst corner; times are for a stack."""
    errors, seconds = defaultdict(list), defaultdict(list)
    for frames, truth in stacks(options):
        calls = {name: functools.partial(call, frames) for name, call in methods(options).items()}
        results, times = common.race(calls, options.device, rounds=1)
        for mode in _STACKREG_MODES:  # these take seconds, so once is enough
            name, call = (
                f"pystackreg, to the {mode} frame",
                functools.partial(stackreg, frames, mode),
            )
            results[name], times[name] = common.timed(call, options.device)
        for name, matrices in results.items():
            errors[name].append(movies.corner_errors(matrices, truth, _SIZE))
            seconds[name].append(times[name])
    for name in errors:
        ratios = np.divide(seconds[name], seconds["`register`"])
        yield {
            "method": name,
            **error_columns(errors[name]),
            "time": f"{np.mean(seconds[name]):.2f} s",
            "times ours": f"{np.median(ratios):.1f} ({ratios.min():.1f} to {ratios.max():.1f})",
        }


def jumps(options: Namespace) -> Iterator[dict[str, Any]]:
    """Drift with sudden jumps of 40 pixels and 25 degrees."""
    everything = methods(options)
    # Plain ECC has no means to follow a jump, and takes all its iterations on each later frame.
    chosen = {name: call for name, call in everything.items() if name != "ECC"}
    errors, seconds = defaultdict(list), defaultdict(list)
    mt.register(LazyStack(2))  # loads the kernels
    for frames, truth in stacks(options, _JUMPS):
        for name, call in chosen.items():
            matrices, time = common.timed(functools.partial(call, frames), options.device)
            errors[name].append(movies.corner_errors(matrices, truth, _SIZE))
            seconds[name].append(time)
    for name in errors:
        time = f"{np.mean(seconds[name]):.2f} s"
        yield {"method": name, **error_columns(errors[name]), "time": time}


class LazyStack:
    """Draws its frames as they are read: whole-pixel crops along a loop."""

    def __init__(self, count: int) -> None:
        self.shape = (count, *_SIZE)
        self._picture = skimage.data.gravel()
        angles = np.arange(count) / 30
        self.corners = (64 + 40 * np.stack([np.cos(angles), np.sin(angles)], 1)).astype(int)

    def __getitem__(self, times: slice) -> ndarray:
        height, width = _SIZE
        return np.stack([self._picture[y:, x:][:height, :width] for x, y in self.corners[times]])


def register_lazily(count: int) -> float:
    """The worst error."""
    stack = LazyStack(count)
    truth = [movies.motion(_SIZE, *(stack.corners[0] - corner)) for corner in stack.corners]
    return float(movies.corner_errors(mt.register(stack).matrices, truth, _SIZE).max())


def memory(options: Namespace) -> Iterator[dict[str, Any]]:
    """A lazy stack on the CPU. Memory is the peak resident set of a fresh process."""
    mt.register(LazyStack(2))  # compiling the kernels takes memory too
    for count in (30,) if options.quick else (100, 2000):
        error, peak = common.with_peak_memory(register_lazily, count)
        yield {
            "frames": f"{count:,}",
            "as float32": f"{4 * count * np.prod(_SIZE) / 1e9:.2f} GB",
            "peak memory": f"{peak:.2f} GB",
            "worst error": f"{error:.3f}",
        }


if __name__ == "__main__":
    common.run_parts(__doc__, "stacks", [drift, jumps, memory])
