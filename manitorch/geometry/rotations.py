"""All rotations in three dimensions, up to a symmetry.

Parameters are rotation vectors. A step ``w`` turns ``R`` into ``exp(w) @ R``, so it has the same
length everywhere, and means the same for all of the equivalents ``R @ S``.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from manitorch.core import chunking
from manitorch.core.checks import as_float, as_tensor
from manitorch.geometry import quaternions
from manitorch.geometry.box import Domain
from manitorch.geometry.domain import BaseDomain, EquivalentParams
from manitorch.geometry.sequences import cell_centres, golden_ratio_sequence

NAMES = ("rotation_x", "rotation_y", "rotation_z")
_TYPED = 2e-3  # the error of matrices that were typed with three digits
_ASIDE = (0.68, 0.49, 0.24)  # no axis of a usual symmetry, nor at right angles to one
# Equivalents whose angles differ by less are told apart by their axes: in eps, and at least.
_TIE, _LEAST_TIE = 16, 1e-11
_SURVEY, _SURVEY_ERROR = 2**13, 0.25  # rotations that find the zone's largest angle; in radians


class Rotations(BaseDomain):
    """All of SO(3), as ``(B, 3)`` rotation vectors: the axis times the angle, as in SciPy.

    Args:
        symmetry: a group of ``(K, 3, 3)`` matrices ``S``, or a SciPy ``Rotation`` of them, for
            which ``R @ S`` gives the same signal as ``R``. Every sample and result is then the
            equivalent of the smallest angle.

    Example:
        >>> half_turn = torch.diag(torch.tensor([-1.0, -1.0, 1.0]))
        >>> rotations = Rotations(torch.stack([torch.eye(3), half_turn]))
        >>> rotations.wrap(torch.tensor([[0.0, 0.0, 3.0]]))
        tensor([[ 0.0000,  0.0000, -0.1416]])
    """

    _equivalents: Tensor  # the quaternions of the group, with both signs and the identity first
    _judges: Tensor  # a quaternion's product with each tells how small that equivalent's angle is

    def __init__(self, symmetry: Any = None) -> None:
        # Not a tensor, so that it keeps all its digits through any cast.
        self._group: list[list[float]] = _checked_group(symmetry).tolist()
        some = quaternions.from_unit_cube(golden_ratio_sequence(_SURVEY, 3))
        largest = 2 * float((some @ self._exact_group().T).abs().amax(1).min().acos())
        largest = min(round(largest + _SURVEY_ERROR, 2), math.pi)
        super().__init__(dict.fromkeys(NAMES, (-largest, largest)))

    def _buffer_values(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        group, tie = self._exact_group(), max(_TIE * torch.finfo(low.dtype).eps, _LEAST_TIE)
        both = torch.cat([group, -group])
        centre = group.new_tensor([1, *(tie * part for part in _ASIDE)])
        side = (8 * math.pi**2 / len(group)) ** (1 / 3)  # of a cube as large as the zone
        return {
            "_equivalents": both.to(low),
            "_judges": quaternions.product(centre, quaternions.inverse(both)).to(low),
            "_side_lengths": torch.full_like(low, side),
        }

    def extra_repr(self) -> str:
        return f"symmetry of order {len(self._group)}" * (len(self._group) > 1)

    @property
    def symmetry(self) -> Tensor:
        """The ``(K, 3, 3)`` group in float64 on the CPU, with the identity first."""
        return quaternions.to_matrices(self._exact_group())

    def matrices(self, params: Any) -> Tensor:
        """The ``(..., 3, 3)`` matrices of ``(..., 3)`` rotation vectors, differentiably.

        They have the device and float type of ``params``, so a manifold's function may call this
        on the domain that it was built from, wherever the manifold has moved since.
        """
        if not (vectors := _as_vectors(params, "params")).is_floating_point():
            vectors = vectors.to(self.low.dtype)
        return quaternions.to_matrices(quaternions.from_vectors(vectors))

    def _grid(self, counts: list[int]) -> Tensor:
        """So many evenly spaced rotations; three counts are multiplied.

        They are a body-centred cubic lattice, mapped to the rotations with its volumes kept.
        """
        total, group = math.prod(counts), self._exact_group()
        # Rotations up to an angle ``a`` fill a ball of radius ``(6 (a - sin a)) ** (1 / 3)``.
        side, largest = (
            (16 * math.pi**2 / (len(group) * total)) ** (1 / 3),
            self.bounds[NAMES[0]][1],
        )
        radius = (6 * (largest - math.sin(largest))) ** (1 / 3) + side
        cells = 2 * math.ceil(radius / side) + 1
        corners = (cell_centres([cells] * 3, group) - 0.5) * cells + group.new_tensor(_ASIDE) / 4
        points = side * torch.cat([corners, corners - 0.5])
        found = quaternions.from_vectors(_ball_to_vectors(points[points.norm(dim=1) <= radius]))
        # The zone holds about ``total`` of them. Those deepest inside it make the count exact.
        others = torch.cat([group[1:], -group])
        depth = found[:, 0] - chunking.concat_stream(
            (q @ others.T).amax(1) for q in found.split(2**16)
        )
        kept = depth.topk(total).indices.sort().values
        return self.wrap(quaternions.to_vectors(found[kept]))

    def wrap(self, params: Tensor) -> Tensor:
        """The equivalent of the smallest angle, for each of ``(..., 3)`` rotation vectors."""
        params = _as_vectors(params, "params").to(self.low)
        smallest, choice = self._smallest(quaternions.from_vectors(params))
        # What is in the zone already stays bit for bit.
        stays = (choice == 0) & (params.detach().norm(dim=-1) < math.tau)
        return torch.where(stays[..., None], params, smallest)

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The shortest rotation vector ``w`` for which ``exp(w) @ start`` is equivalent to ``to``.

        Its length is the angle between the two, which crystallographers call the disorientation.
        """
        ends = (_as_vectors(to, "to"), _as_vectors(start, "start"))
        to, start = (quaternions.from_vectors(end.to(self.low)) for end in ends)
        own = self._smallest(quaternions.product(quaternions.inverse(start), to))[0]
        return (quaternions.to_matrices(start) * own[..., None, :]).sum(-1)

    # From here on, the methods are for the package's own algorithms.

    def grid_shape(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
        return [count, 1, 1], self.side_lengths.cpu().to(speeds) / count ** (1 / 3)

    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        ends = quaternions.product(*map(quaternions.from_vectors, (step, params)))
        return self._smallest(ends)[0]

    def to_step_derivatives(self, params: Tensor, jacobian: Tensor) -> Tensor:
        return jacobian.copy_(torch.linalg.inv_ex(turning_axes(params)).inverse @ jacobian)

    def equivalent_params(self, params: Tensor) -> Iterator[EquivalentParams]:
        own = quaternions.from_vectors(params)
        fault = "R @ S and R give different signals for an S of the symmetry"
        for element in self._equivalents[1 : len(self._group)]:
            other = quaternions.product(own, element)
            vectors = quaternions.to_vectors(other.where(other[:, :1] > 0, -other))
            yield EquivalentParams(params, vectors, False, fault)

    def from_unit_cube(self, unit: Tensor) -> Tensor:
        return self._smallest(quaternions.from_unit_cube(unit))[0]

    def _smallest(self, rotations: Tensor) -> tuple[Tensor, Tensor]:
        """The rotation vector of each quaternion's smallest equivalent, and which one that is."""
        rows = rotations.detach().reshape(-1, 4)
        parts = chunking.chunks(len(rows), self._judges.numel(), rows.device)
        choices = ((rows[part, None] * self._judges).sum(2).argmax(1) for part in parts)
        choice = chunking.concat_stream(choices).view(rotations.shape[:-1])
        smallest = quaternions.product(rotations, self._equivalents[choice])
        return quaternions.to_vectors(smallest), choice

    def _exact_group(self) -> Tensor:
        return torch.tensor(self._group, device="cpu", dtype=torch.float64)


Domain.register(Rotations)  # isinstance(Rotations(), Domain) is released behaviour


def turning_axes(vectors: Tensor) -> Tensor:
    """``(B, 3, 3)``: as rows, the step that a unit change of each component of a vector makes."""
    # Below this angle the differences cancel, and their terms no longer matter.
    least = torch.finfo(vectors.dtype).eps ** (1 / 3)
    angle = vectors.norm(dim=1).clamp_min(least)[:, None, None]
    first, second = 2 * ((angle / 2).sin() / angle).square(), (angle - angle.sin()) / angle**3
    identity = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    across = (
        vectors[..., None] * vectors[:, None] - vectors.square().sum(1)[:, None, None] * identity
    )
    return identity - first * quaternions.cross_matrices(vectors) + second * across


def _as_vectors(values: Any, name: str) -> Tensor:
    if (vectors := as_tensor(values, name)).shape[-1:] != (3,):
        raise ValueError(f"{name} must be (B, 3) rotation vectors, got {tuple(vectors.shape)}")
    return vectors


def _ball_to_vectors(points: Tensor) -> Tensor:
    radius = points.norm(dim=1, keepdim=True)
    volume = (radius**3 / 6).clamp_max(6)  # short of a full turn, where the angle is ill-posed
    angle = radius.clamp_max(math.pi)
    for _ in range(8):  # Newton's method
        angle = angle - (angle - angle.sin() - volume) / (1 - angle.cos())
    return points * (angle / radius)


def _checked_group(symmetry: Any) -> Tensor:
    """The ``(K, 4)`` quaternions of a group of rotations, without repeats, the identity first."""
    identity = torch.eye(4, device="cpu", dtype=torch.float64)[:1]
    if symmetry is None:
        return identity
    given = symmetry.as_matrix() if hasattr(symmetry, "as_matrix") else symmetry
    matrices = as_float(given, "symmetry").detach().cpu().double()
    if matrices.shape[1:] != (3, 3) or not len(matrices):
        raise ValueError(f"symmetry must be (K, 3, 3) matrices, got {tuple(matrices.shape)}")
    group = quaternions.from_matrices(matrices)
    if len(bad := ((quaternions.to_matrices(group) - matrices).abs() > _TYPED).nonzero()):
        mirrors = matrices[bad[0, 0]].det() < 0
        cause = "it mirrors; keep those of determinant 1" if mirrors else "it is not orthogonal"
        raise ValueError(f"symmetry[{int(bad[0, 0])}] is no rotation: {cause}")

    def same(ours: Tensor, theirs: Tensor) -> Tensor:
        return (ours @ theirs.T).abs() > 1 - 2 * _TYPED**2

    for row, element in enumerate(group):
        if len(missing := (~same(quaternions.product(element, group), group).any(1)).nonzero()):
            raise ValueError(
                f"symmetry is no group: symmetry[{row}] @ symmetry[{int(missing[0])}] is not "
                "among its matrices; list every element, the identity too"
            )
    group = torch.cat([identity, group])
    return group[~same(group, group).tril(-1).any(1)]
