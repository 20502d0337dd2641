"""Two scientific signal models in torch: electron diffraction and MR fingerprinting."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from scipy.spatial.transform import Rotation
from torch import Tensor, nn

import manitorch as mt


class Diffraction(mt.Manifold):
    """Backscatter patterns of a cubic crystal, whose rotation takes crystal axes to the sample's.

    ``master`` is a square Lambert map of the intensity in each direction, and ``rays`` are the
    ``(H, W, 3)`` unit directions of the detector's pixels.
    """

    master: Tensor
    rays: Tensor

    def __init__(self, master: Tensor, rays: Tensor) -> None:
        super().__init__(mt.Rotations(Rotation.create_group("O")), rays.shape[:2], normalize="zncc")
        self.register_buffer("master", master.float()[None, None])
        self.register_buffer("rays", rays.float().flatten(0, 1).T.contiguous())

    def render(self, params: Tensor) -> Tensor:
        # The crystal's mirror planes fold every direction into an eighth of the map.
        x, y, z = (self.domain.matrices(params).mT @ self.rays).abs().unbind(1)
        radius = (1 - z).clamp_min(1e-12).sqrt()
        along = torch.atan(x.minimum(y) / x.maximum(y).clamp_min(1e-12)) * (4 / math.pi)
        places = torch.stack([radius, radius * along], dim=2)[:, None]
        maps = self.master.expand(len(params), -1, -1, -1)
        return F.grid_sample(maps, places, align_corners=True).view(-1, *self.signal_shape)


def nickel() -> tuple[Diffraction, Any, Any]:
    """The manifold of kikuchipy's nickel scan, with that scan and its master pattern."""
    import kikuchipy

    scan = kikuchipy.data.nickel_ebsd_small()
    scan.remove_static_background(show_progressbar=False)
    scan.remove_dynamic_background(show_progressbar=False)
    scan.detector.pc = scan.detector.pc_average
    master = kikuchipy.data.nickel_ebsd_master_pattern_small(projection="lambert", energy=20)
    detector, (height, width) = scan.detector, scan.detector.shape
    left, right, bottom, top = detector.gnomonic_bounds.ravel()
    x = left + (torch.arange(width) + 0.5) * (right - left) / width
    y = top - (torch.arange(height) + 0.5) * (top - bottom) / height
    rays = F.pad(torch.stack(torch.meshgrid(x, y, indexing="xy"), dim=2), (0, 1), value=1)
    to_detector = torch.tensor(detector.sample_to_detector.to_matrix()[0]).to(rays)
    rays = F.normalize(rays @ to_detector, dim=2)
    return Diffraction(torch.tensor(master.data), rays), scan, master


class Bloch(nn.Module):
    """An inversion, then balanced pulses of varying angle and spacing, as in Ma et al. (2013).

    It maps T1 and T2 in seconds and the off-resonance in hertz to the complex signal at each echo.
    """

    def __init__(self, pulses: int) -> None:
        super().__init__()
        order = torch.arange(pulses)
        lobes = (order * math.pi / 125).sin().abs() * (1 - 0.5 * (order // 125 % 2))
        self.flips = ((10 + 50 * lobes).deg2rad() * (1 - 2 * (order % 2))).tolist()
        self.gaps = (0.012 + 0.0012 * (order / 17).sin() + 0.0008 * (order / 5.3).sin()).tolist()

    def forward(self, params: Tensor) -> Tensor:
        t1, t2, hertz = params.unbind(1)
        rate = torch.complex(-1 / t2, math.tau * hertz)
        across, along, echoes = torch.zeros_like(rate), -torch.ones_like(t1), []
        for flip, gap in zip(self.flips, self.gaps, strict=True):
            cosine, sine, y = math.cos(flip), math.sin(flip), across.imag
            across = torch.complex(across.real, cosine * y + sine * along)
            along = 1 + (cosine * along - sine * y - 1) * (-gap / t1).exp()
            halfway = (rate * (gap / 2)).exp()
            echoes.append(across * halfway)
            across = echoes[-1] * halfway
        return torch.stack(echoes, dim=1)


def fingerprints(pulses: int = 500) -> mt.FunctionManifold:
    """The tissues of a brain, from fat to fluid, in a shimmed field."""
    bounds = {"t1": (0.1, 4.0), "t2": (0.01, 2.0), "hertz": (-40.0, 40.0)}
    tissues = mt.Domain(bounds, log=["t1", "t2"], where=lambda p: p[:, 1] < p[:, 0])
    return mt.FunctionManifold(Bloch(pulses), tissues)
