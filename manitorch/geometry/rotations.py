"""All rotations in three dimensions, up to a symmetry.

Parameters are rotation vectors. A step ``w`` takes ``R`` to ``exp(w) @ R``, so it has the same
length everywhere, and means the same for all equivalent rotations ``R @ S``. The domain is the
fundamental zone: the rotations that have the smallest angle among their equivalents.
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
_MATRIX_TOLERANCE = 2e-3  # accepts matrices that were rounded to three digits

# Equivalents with nearly the same angle are ordered by their component along a generic axis, which
# is neither parallel nor perpendicular to an axis of any common symmetry.
_GENERIC_AXIS = (0.68, 0.49, 0.24)
_TIE_MARGIN = 16  # in units of eps
_MIN_TIE_MARGIN = 1e-11

# The largest angle in the zone is estimated from evenly spread rotations.
_ZONE_PROBES = 2**13
_ZONE_MARGIN = 0.25  # radians; the most by which that estimate falls short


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

    _elements: Tensor  # the quaternions of the group, with both signs and the identity first
    # A quaternion's dot product with row k is cos(angle / 2) of its k-th equivalent, without ties.
    _zone_centres: Tensor

    def __init__(self, symmetry: Any = None) -> None:
        # A list, so that it keeps all its digits when the module is cast.
        self._group: list[list[float]] = _check_group(symmetry).tolist()
        probes = quaternions.from_unit_cube(golden_ratio_sequence(_ZONE_PROBES, 3))
        max_angle = 2 * float((probes @ self._exact_group().T).abs().amax(1).min().acos())
        max_angle = min(round(max_angle + _ZONE_MARGIN, 2), math.pi)
        super().__init__(dict.fromkeys(NAMES, (-max_angle, max_angle)))

    def extra_repr(self) -> str:
        return f"symmetry of order {len(self._group)}" if len(self._group) > 1 else ""

    @property
    def symmetry(self) -> Tensor:
        """The ``(K, 3, 3)`` group in float64 on the CPU, with the identity first."""
        return quaternions.to_matrices(self._exact_group())

    def matrices(self, params: Any) -> Tensor:
        """The ``(..., 3, 3)`` matrices of ``(..., 3)`` rotation vectors, differentiably.

        They have the device and float type of ``params``, so a manifold's function may call this
        on the domain that it was built from, wherever the manifold has moved since.
        """
        vectors = _as_vectors(params, "params")
        if not vectors.is_floating_point():
            vectors = vectors.to(self.low.dtype)
        # kornia 0.8.0's axis_angle_to_rotation_matrix is off by 1e-6, with a NaN gradient at zero.
        return quaternions.to_matrices(quaternions.from_vectors(vectors))

    def wrap(self, params: Tensor) -> Tensor:
        """The equivalent of the smallest angle, for each of ``(..., 3)`` rotation vectors."""
        params = _as_vectors(params, "params").to(self.low)
        smallest, element = self._smallest_equivalents(quaternions.from_vectors(params))
        # A vector that is already in the zone is returned bit for bit.
        in_zone = (element == 0) & (params.detach().norm(dim=-1) < math.tau)
        return torch.where(in_zone[..., None], params, smallest)

    def difference(self, to: Tensor, start: Tensor) -> Tensor:
        """The shortest rotation vector ``w`` for which ``exp(w) @ start`` is equivalent to ``to``.

        Its length is the angle between the two, which crystallographers call the disorientation.
        """
        to = quaternions.from_vectors(_as_vectors(to, "to").to(self.low))
        start = quaternions.from_vectors(_as_vectors(start, "start").to(self.low))
        relative = quaternions.product(quaternions.inverse(start), to)
        step_in_body_frame = self._smallest_equivalents(relative)[0]
        return (quaternions.to_matrices(start) * step_in_body_frame[..., None, :]).sum(-1)

    def apply_step(self, params: Tensor, step: Tensor) -> Tensor:
        # Converting both in one call saves launches.
        step, start = quaternions.from_vectors(torch.stack(torch.broadcast_tensors(step, params)))
        return self._smallest_equivalents(quaternions.product(step, start))[0]

    def from_unit_cube(self, unit: Tensor) -> Tensor:
        return self._smallest_equivalents(quaternions.from_unit_cube(unit))[0]

    def grid_shape(self, count: int, speeds: Tensor) -> tuple[list[int], Tensor]:
        return [count, 1, 1], self.side_lengths.cpu().to(speeds) / count ** (1 / 3)

    def to_step_derivatives(self, params: Tensor, jacobian: Tensor) -> Tensor:
        return jacobian.copy_(torch.linalg.inv_ex(angular_velocities(params)).inverse @ jacobian)

    def equivalent_params(self, params: Tensor) -> Iterator[EquivalentParams]:
        rotations = quaternions.from_vectors(params)
        message = "R @ S and R give different signals for an S of the symmetry"
        for element in self._elements[1 : len(self._group)]:
            equivalents = quaternions.product(rotations, element)
            equivalents = equivalents.where(equivalents[:, :1] > 0, -equivalents)
            yield EquivalentParams(params, quaternions.to_vectors(equivalents), False, message)

    def _grid(self, counts: list[int]) -> Tensor:
        """A body-centred cubic lattice, under a volume-preserving map to the rotations."""
        total = math.prod(counts)
        group = self._exact_group()
        spacing = (16 * math.pi**2 / (len(group) * total)) ** (1 / 3)
        # Rotations up to an angle ``a`` fill a ball of radius ``(6 (a - sin a)) ** (1 / 3)``.
        max_angle = self.bounds[NAMES[0]][1]
        radius = (6 * (max_angle - math.sin(max_angle))) ** (1 / 3) + spacing
        cells = 2 * math.ceil(radius / spacing) + 1
        offset = group.new_tensor(_GENERIC_AXIS) / 4
        corners = (cell_centres([cells] * 3, group) - 0.5) * cells + offset
        points = spacing * torch.cat([corners, corners - 0.5])
        rotations = quaternions.from_vectors(_ball_to_vectors(points[points.norm(dim=1) <= radius]))
        # The zone holds about ``total`` of them. Keeping the deepest makes the count exact.
        other_elements = torch.cat([group[1:], -group])
        depth = rotations[:, 0] - chunking.concat_stream(
            (chunk @ other_elements.T).amax(1) for chunk in rotations.split(2**16)
        )
        deepest = depth.topk(total).indices.sort().values
        return self.wrap(quaternions.to_vectors(rotations[deepest]))

    def _buffer_values(self, low: Tensor, high: Tensor) -> dict[str, Tensor]:
        group = self._exact_group()
        elements = torch.cat([group, -group])
        margin = max(_TIE_MARGIN * torch.finfo(low.dtype).eps, _MIN_TIE_MARGIN)
        centre = group.new_tensor([1, *(margin * component for component in _GENERIC_AXIS)])
        side = (8 * math.pi**2 / len(group)) ** (1 / 3)  # of a cube with the volume of the zone
        return {
            "_side_lengths": torch.full_like(low, side),
            "_elements": elements.to(low),
            "_zone_centres": quaternions.product(centre, quaternions.inverse(elements)).to(low),
        }

    def _smallest_equivalents(self, rotations: Tensor) -> tuple[Tensor, Tensor]:
        """The rotation vector of each quaternion's smallest equivalent, and its group element."""
        rows = rotations.detach().reshape(-1, 4)
        chunks = chunking.chunks(len(rows), self._zone_centres.numel(), rows.device)
        nearest = ((rows[chunk, None] * self._zone_centres).sum(2).argmax(1) for chunk in chunks)
        element = chunking.concat_stream(nearest).view(rotations.shape[:-1])
        smallest = quaternions.product(rotations, self._elements[element])
        return quaternions.to_vectors(smallest), element

    def _exact_group(self) -> Tensor:
        return torch.tensor(self._group, device="cpu", dtype=torch.float64)


Domain.register(Rotations)  # isinstance(Rotations(), Domain) is released behaviour


def angular_velocities(vectors: Tensor) -> Tensor:
    """The transposed left Jacobian of SO(3), of shape ``(B, 3, 3)``.

    Row ``i`` is the angular velocity when component ``i`` of a rotation vector grows at unit rate.
    """
    from kornia.geometry.liegroup import So3

    # kornia's So3.left_jacobian is NaN at zero in 0.8.0, and uses a product that TF32 would round.
    # Below this angle the coefficients lose their digits, and their terms no longer matter.
    min_angle = torch.finfo(vectors.dtype).eps ** (1 / 3)
    angle = vectors.norm(dim=1).clamp_min(min_angle)[:, None, None]
    linear = 2 * ((angle / 2).sin() / angle).square()
    quadratic = (angle - angle.sin()) / angle**3
    identity = torch.eye(3, device=vectors.device, dtype=vectors.dtype)
    outer = vectors[..., None] * vectors[:, None]
    skew_squared = outer - vectors.square().sum(1)[:, None, None] * identity
    return identity - linear * So3.hat(vectors) + quadratic * skew_squared


def _as_vectors(values: Any, name: str) -> Tensor:
    vectors = as_tensor(values, name)
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"{name} must be (B, 3) rotation vectors, got {tuple(vectors.shape)}")
    return vectors


def _ball_to_vectors(points: Tensor) -> Tensor:
    """Rotation vectors from homochoric coordinates, in which volumes are uniform."""
    radius = points.norm(dim=1, keepdim=True)
    volume = (radius**3 / 6).clamp_max(6)  # below 2 pi, where the angle is ill-conditioned
    angle = radius.clamp_max(math.pi)
    for _ in range(8):  # Newton's method
        angle = angle - (angle - angle.sin() - volume) / (1 - angle.cos())
    return points * (angle / radius)


def _check_group(symmetry: Any) -> Tensor:
    """The ``(K, 4)`` quaternions of a group of rotations, without repeats, the identity first."""
    identity = torch.eye(4, device="cpu", dtype=torch.float64)[:1]
    if symmetry is None:
        return identity
    given = symmetry.as_matrix() if hasattr(symmetry, "as_matrix") else symmetry
    matrices = as_float(given, "symmetry").detach().cpu().double()
    if matrices.shape[1:] != (3, 3) or not len(matrices):
        raise ValueError(f"symmetry must be (K, 3, 3) matrices, got {tuple(matrices.shape)}")
    group = quaternions.from_matrices(matrices)
    invalid = ((quaternions.to_matrices(group) - matrices).abs() > _MATRIX_TOLERANCE).nonzero()
    if len(invalid):
        index = int(invalid[0, 0])
        mirrors = matrices[index].det() < 0
        cause = "it mirrors; keep those of determinant 1" if mirrors else "it is not orthogonal"
        raise ValueError(f"symmetry[{index}] is not a rotation: {cause}")

    def are_equal(first: Tensor, second: Tensor) -> Tensor:
        return (first @ second.T).abs() > 1 - 2 * _MATRIX_TOLERANCE**2

    for index, element in enumerate(group):
        missing = (~are_equal(quaternions.product(element, group), group).any(1)).nonzero()
        if len(missing):
            raise ValueError(
                f"symmetry is not a group: symmetry[{index}] @ symmetry[{int(missing[0])}] is not "
                "among its matrices; list every element, the identity too"
            )
    group = torch.cat([identity, group])
    return group[~are_equal(group, group).tril(-1).any(1)]
