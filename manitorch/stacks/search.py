"""The global search: correlation over all shifts by FFTs, for each rotation and scale."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.render.sampling import warp_images, xy_tensor
from manitorch.scenes.poses import make_poses
from manitorch.scenes.pyramid import Level, Pyramid
from manitorch.stacks.reference import Reference

_SIZE = 40  # pixels across the images that are correlated
_CANDIDATES = 16
_ANGLE_STEP = 2.5  # pixels by which neighbouring rotations differ, at half the longer side
_SCALES = (0.76, 0.87, 1.0, 1.15, 1.32)  # alignment reaches halfway to the next
_MIN_OVERLAP = 0.2
_BLUR, _BACKGROUND_BLUR = 0.7, 2.5  # the band-pass, as sigmas in pixels
_MIN_ENERGY = 0.02  # of the mean; fainter detail, which is mostly noise, is amplified no further
_PEAK_BLOCK = 4  # a square of this many shifts a side gives one candidate at most


def search(reference: Reference, level: Level, frames: Tensor) -> Tensor:
    """``(N, K, d)`` rough poses for each of the ``frames`` of the coarsest level."""
    warp = reference.space.warp
    planes = torch.cat([reference.coarsest.planes, level.planes[frames]])
    small = _detail(level._replace(planes=planes))
    pattern, images = small.planes[:1], small.planes[1:]
    height, width = pattern.shape[2:]
    pattern = torch.cat([pattern, torch.ones_like(pattern[:, :1])], dim=1)
    poses = _rotations_and_scales(reference, max(height, width) / 2)
    # Shifts wrap round, but only where little overlaps.
    reach = math.hypot(height, width) if "angle" in warp.names else None
    size = tuple(8 * math.ceil((n + 0.7 * (reach or n)) / 8) for n in (height, width))
    spectra = torch.fft.rfft2(images, size)
    window = torch.fft.rfft2(torch.ones_like(images[0, 0]), size)

    scores, shifts = [], []
    for part in chunking.chunks(len(poses), pattern.shape[1] * math.prod(size), poses.device):
        inverses = warp.inverses(poses[part])
        templates = warp_images(pattern.expand(len(inverses), -1, -1, -1), warp, inverses, size)
        filters = torch.fft.rfft2(templates).conj_physical()
        areas = torch.fft.irfft2(window * filters[:, -1], size)
        weights = areas.rsqrt().where(areas > _MIN_OVERLAP * height * width, 0)
        peaks = []
        for some in chunking.chunks(len(images), templates.numel(), poses.device):
            products = (spectra[some, None] * filters[:, :-1]).sum(2)
            maps = torch.fft.irfft2(products, size).mul_(weights)
            values, indices = F.max_pool2d(maps, _PEAK_BLOCK, return_indices=True)
            values, best = values.flatten(2).topk(min(_CANDIDATES, values[0, 0].numel()))
            peaks.append((values, indices.flatten(2).gather(2, best)))
        values, indices = chunking.concat_fields(peaks)
        scores.append(values)
        shifts.append(indices)
    all_scores = torch.cat(scores, dim=1)
    best = all_scores.flatten(1).topk(min(_CANDIDATES, all_scores[0].numel())).indices
    indices = torch.cat(shifts, dim=1).flatten(1).gather(1, best)
    offsets = torch.stack([indices % size[1], indices // size[1]], dim=2)
    period, extent = xy_tensor(*size[::-1], poses), xy_tensor(width, height, poses)
    # From the centre of the frame to that of the template, the short way round.
    offsets = (offsets + period - extent / 2) % period - period / 2
    found = poses[best // all_scores.shape[2]]
    found[..., :2] = reference.identity[:2] + offsets * small.spacing
    return found


def _rotations_and_scales(reference: Reference, radius: float) -> Tensor:
    warp, like = reference.space.warp, reference.identity
    count = 4 * math.ceil(math.tau * radius / _ANGLE_STEP / 4) if "angle" in warp.names else 1
    angles = (torch.arange(count, device=like.device).to(like) - count // 2) * (math.tau / count)
    scales = _SCALES if "scale" in warp.names else (1.0,)
    return torch.cat(
        [make_poses(warp, angle=angles, scale=torch.full_like(angles, s)) for s in scales]
    )


def _detail(level: Level) -> Level:
    """A band-pass of ``(N, C, H, W)`` planes at the size of the search, with even contrast."""
    count, _, height, width = level.planes.shape
    spacing = max(math.sqrt(height * width) / _SIZE, 1)
    size = round(height / spacing), round(width / spacing)
    y, x = ((n - 1 - (m - 1) * spacing) / 2 for n, m in zip((height, width), size, strict=True))
    pyramid = Pyramid(level.planes.flatten(0, 1))
    sharp, background = (
        pyramid.resample(x, y, spacing, size, sigma * spacing).planes
        for sigma in (_BLUR, _BACKGROUND_BLUR)
    )
    detail = (sharp - background).unflatten(0, (count, -1))
    energy = Pyramid(detail.square().sum(1)).resample(0, 0, 1, size, _BACKGROUND_BLUR).planes
    energy += _MIN_ENERGY * energy.mean((1, 2), keepdim=True) + torch.finfo(energy.dtype).tiny
    return Level(detail * energy.rsqrt()[:, None], x, y, spacing * level.spacing)
