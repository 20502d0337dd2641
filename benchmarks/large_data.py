"""The memory that it takes to match an HDF5 data set which is larger than that."""

import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import torch

import manitorch as mt
from benchmarks import common, protocols

_IMAGES = 400_000  # of 50 x 50 in float32, which makes 4 GB
_QUICK_IMAGES = 4000
_IMAGES_PER_WRITE = 2000
_TEMPLATES = 64


def write_images(path: Path, manifold: mt.Manifold, count: int) -> float:
    """Save the manifold's images at random poses, with a little noise. Gives their gigabytes."""
    generator = torch.Generator().manual_seed(0)
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("images", (count, *manifold.signal_shape), "float32")
        for first in range(0, count, _IMAGES_PER_WRITE):
            images = manifold(manifold.domain.sample(_IMAGES_PER_WRITE, generator))
            images += 1e-3 * torch.randn(images.shape, generator=generator)
            dataset[first : first + _IMAGES_PER_WRITE] = images.numpy()
        return dataset.nbytes / 1e9


def match_file(job: tuple[Path, torch.device, bool]) -> tuple[int, float, float]:
    """The number of matches, their mean distance, and the seconds that they took."""
    folder, device, refine = job
    bank = mt.Bank.load(folder / "bank.safetensors", device=device)
    with h5py.File(folder / "images.h5") as file:
        found, seconds = common.timed(lambda: bank.match(file["images"], refine), device)
    return len(found.distance), float(found.distance.mean()), seconds


def hdf5(options: Namespace) -> Iterator[dict[str, Any]]:
    """One call on an h5py data set. Memory is the peak resident set of a fresh process."""
    manifold = protocols.screw_manifold(protocols.screw_photographs(options.data)[0])
    with tempfile.TemporaryDirectory(dir=options.output) as name:
        folder = Path(name)
        mt.discretize(manifold, _TEMPLATES).save(folder / "bank.safetensors")
        count = _QUICK_IMAGES if options.quick else _IMAGES
        gigabytes = write_images(folder / "images.h5", manifold, count)
        for refine in (False, True):
            job = (folder, options.device, refine)
            (matches, distance, seconds), peak = common.with_peak_memory(match_file, job)
            yield {
                "call": f"match(refine={refine})",
                "images": f"{matches:,} of {' x '.join(map(str, manifold.signal_shape))}",
                "data": f"{gigabytes:.2f} GB",
                "peak memory": f"{peak:.2f} GB",
                "mean distance": f"{distance:.3f}",
                "time": f"{seconds:.0f} s",
            }


if __name__ == "__main__":
    common.run_parts(__doc__, "large_data", [hdf5])
