"""The global search: correlation over all shifts by FFTs, for each rotation and scale."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from manitorch.core import chunking
from manitorch.render.sampling import warp_images, xy_tensor
from manitorch.scenes.poses import PoseSpace
from manitorch.scenes.pyramid import Level, Pyramid
from manitorch.stacks.reference import Reference

_SIZE = 40  # pixels across the images that are correlated; the time grows with its cube
_ANGLE_STEP = 2.5  # pixels by which neighbouring rotations differ, at half the longer side
_SCALES = (0.76, 0.87, 1.0, 1.15, 1.32)  # alignment reaches halfway to the next
_MIN_OVERLAP = 0.2  # of the smaller image
_PADDING = 0.7  # of a template's side; shifts then wrap round only where little overlaps
_CANDIDATES = 16  # for each frame; twice as many with scales, which find each peak again
_PEAK_BLOCK = 4  # a square of this many shifts a side gives one candidate for each template

_BLUR, _BACKGROUND_BLUR = 0.7, 2.5  # the band-pass, as sigmas in pixels
_MIN_ENERGY = 0.02  # of the mean; fainter detail, which is mostly noise, is amplified no further


def search(reference: Reference, level: Level, frames: Tensor, last_pose: Tensor) -> Tensor:
    """``(N, K, d)`` rough poses for each of the ``frames`` of the coarsest level.

    They have any shift and rotation, about the scale of ``last_pose``, and its other parameters.
    """
    warp = reference.space.warp
    planes = torch.cat([reference.coarsest.planes, level.planes[frames]])
    small = _detail(level._replace(planes=planes))
    pattern, images = small.planes[:1], small.planes[1:]
    height, width = pattern.shape[2:]
    rows, columns = (math.hypot(height, width),) * 2 if "angle" in warp.names else (height, width)
    size = _fft_length(height + _PADDING * rows), _fft_length(width + _PADDING * columns)
    poses = _template_poses(reference.space, last_pose, max(height, width) / 2)
    count = _CANDIDATES * (2 if "scale" in warp.names else 1)

    with_mask = torch.cat([pattern, torch.ones_like(pattern[:, :1])], dim=1)
    # The reference's pixels shrink to those of the search, which only perspective notices.
    inverses = warp.inverses(poses)
    inverses[:, 2, :2] *= small.spacing
    parts = chunking.chunks(len(poses), with_mask.shape[1] * math.prod(size), poses.device)
    peaks = (
        _peaks(
            images, warp_images(with_mask.expand(len(maps), -1, -1, -1), warp, maps, size), count
        )
        for maps in (inverses[part] for part in parts)
    )
    scores, indices = (field.transpose(0, 1) for field in chunking.concat_fields(peaks))
    best = scores.flatten(1).topk(min(count, scores[0].numel())).indices
    indices = indices.flatten(1).gather(1, best)
    shifts = torch.stack([indices % size[1], indices // size[1]], dim=2)
    # From the centre of the frame to that of the template, the short way round.
    period, extent = xy_tensor(size[1], size[0], poses), xy_tensor(width, height, poses)
    shifts = (shifts + period - extent / 2) % period - period / 2
    found = poses[best // scores.shape[2]]
    found[..., :2] = reference.identity[:2] + shifts * small.spacing
    return found


def _peaks(images: Tensor, templates: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """``(templates, images, count)`` scores and flat shifts. A template's last plane is its mask.

    A score is the correlation over the root of the overlap's area, so chance is alike everywhere.
    """
    size = templates.shape[2:]
    spectra = torch.fft.rfft2(images, size)
    filters = torch.fft.rfft2(templates).conj_physical()
    window = torch.fft.rfft2(torch.ones_like(images[0, 0]), size)
    areas = torch.fft.irfft2(window * filters[:, -1], size)
    weights = areas.rsqrt().where(areas > _MIN_OVERLAP * areas.amax((1, 2), keepdim=True), 0)
    results = []
    for part in chunking.chunks(len(images), templates.numel(), images.device):
        products = (spectra[part, None] * filters[:, :-1]).sum(2)
        maps = torch.fft.irfft2(products, size).mul_(weights)
        scores, shifts = F.max_pool2d(maps, _PEAK_BLOCK, return_indices=True)
        scores, best = scores.flatten(2).topk(min(count, scores[0, 0].numel()))
        results.append((scores, shifts.flatten(2).gather(2, best)))
    scores, shifts = chunking.concat_fields(results)
    return scores.transpose(0, 1), shifts.transpose(0, 1)


def _template_poses(space: PoseSpace, pose: Tensor, radius: float) -> Tensor:
    """The pose without its shift, at each rotation and scale that its model allows."""
    names = space.warp.names
    angle_count = math.ceil(math.tau * radius / _ANGLE_STEP) if "angle" in names else 1
    scales = _SCALES if "scale" in names else (1.0,)
    poses = pose.repeat(len(scales), angle_count, 1)
    poses[..., :2].zero_()
    if "angle" in names:
        steps = torch.arange(angle_count, device=pose.device)
        poses[..., names.index("angle")].add_(steps, alpha=math.tau / angle_count)
    if "scale" in names:
        for row, scale in zip(poses, scales, strict=True):
            row[:, names.index("scale")].mul_(scale)
    return space.domain.wrap(poses.flatten(0, 1))


def _fft_length(minimum: float) -> int:
    return 16 * math.ceil(minimum / 16)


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
