"""Warps: the one place that knows what the parameters of a planar pose mean.

A warp maps parameters to 3 x 3 matrices that act on homogeneous points ``(x, y, 1)``, with x to
the right and y down. It is a product of one-parameter groups, so a kind of warp only lists their
generators. The matrices, their inverses and their derivatives follow in closed form.

No position comes from a matrix product, since under TF32 one would move pixels by a hundredth.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.core.tracing import is_traced
from manitorch.kernels.dispatch import with_kernel

Generator = Sequence[Sequence[float]]  # 3 x 3

# Each entry of a factor is (CONSTANT + LINEAR p + SINE sin p + COSINE cos p) * p ** EXPONENT.
_CONSTANT, _LINEAR, _SINE, _COSINE, _EXPONENT = range(5)


class Warp(nn.Module):
    """Matrices from the pattern's frame to the canvas's, for the parameters ``names``.

    A subclass sets ``generators``, from the leftmost factor to the one applied first. Each is

    - a rotation, ``G^3 = -G``, whose parameter is an angle in radians;
    - nilpotent, ``G^2 = 0``, as for a shift, a shear or a perspective term; or
    - diagonal, whose parameter is a positive factor ``p`` that gives ``diag(p ** G)``.

    Args:
        names: the columns of the parameters. Any that are left out stay at the identity.

    Attributes:
        identity: the parameters that change nothing.
        factor_order: the column of each factor, leftmost first.
        scale_exponents: the ``(d,)`` powers of the parameters whose product is ``scales``.
        coefficients: ``(2, 5, 1 + d, d, 3, 3)``: for the warp and its inverse, each term above,
            and the matrix and each derivative of it, the factor of each column.
        dual_generators: ``(9, d)``; it writes a flattened matrix as a sum of the generators.

    Example:
        >>> class Shear(Warp):
        ...     generators = {"shear": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}
        >>> Shear(["shear"]).matrices(torch.tensor([[0.5]]))[0, 0]
        tensor([1.0000, 0.5000, 0.0000])
    """

    generators: Mapping[str, Generator]
    identity: Tensor
    scale_exponents: Tensor
    coefficients: Tensor
    dual_generators: Tensor

    def __init__(self, names: Sequence[str]) -> None:
        super().__init__()
        self.names = tuple(names)
        self.factor_order = tuple(names.index(name) for name in self.generators if name in names)
        generators = tuple(tuple(map(tuple, self.generators[name])) for name in names)
        with torch.inference_mode(False), torch.device("cpu"):
            for name, table in _tables(generators).items():
                self.register_buffer(name, table.clone(), persistent=False)
        self.is_projective = any(any(generator[2]) for generator in generators)
        self._has_angles = bool(self.coefficients[:, _SINE].any())
        self._has_factors = bool(self.identity.any())

    def extra_repr(self) -> str:
        return ", ".join(self.names)

    def matrices(self, params: Tensor) -> Tensor:
        """The ``(B, 3, 3)`` matrices of ``(B, d)`` parameters, differentiably."""
        return self._evaluate(params, inverse=False, rows=slice(1))[:, 0]

    @with_kernel("matrices.matrices")
    def detached_matrices(self, params: Tensor) -> Tensor:
        """``matrices`` without gradients, which a kernel computes many times faster."""
        return self.matrices(params.detach())

    def inverses(self, params: Tensor) -> Tensor:
        """The inverses of ``matrices(params)``."""
        return self._evaluate(params, inverse=True, rows=slice(1))[:, 0]

    def jets(self, params: Tensor, inverse: bool = False) -> Tensor:
        """``(B, 1 + d, 3, 3)``: the matrices or their inverses, then each partial derivative."""
        return self._evaluate(params, inverse, rows=slice(None))

    def local_jacobians(self, jets: Tensor) -> Tensor:
        """``(B, d, d)``: row ``i`` is the motion by parameter ``i``, in the pattern's own frame.

        It writes ``M^-1 dM/dp_i`` as a sum of the generators. This converts derivatives at the
        identity, which inverse compositional alignment uses, to derivatives by the parameters.
        """
        motions = torch.linalg.inv_ex(jets[:, :1]).inverse @ jets[:, 1:]
        return motions.flatten(2) @ self.dual_generators

    def params_of(self, matrices: Tensor, near: Tensor) -> Tensor:
        """The parameters of ``(B, 3, 3)`` matrices, with angles within pi of the ``(d,)`` ``near``.

        Only a warp whose poses are composed, as in a scene search, needs to define it.
        """
        raise NotImplementedError(f"{type(self).__name__} does not define params_of")

    def relative(self, source: Tensor, target: Tensor) -> Tensor:
        """The matrices that take a point of the canvas at pose ``source`` to pose ``target``."""
        return compose(self.matrices(target), self.inverses(source))

    def transform(self, matrices: Tensor, points: Tensor) -> Tensor:
        """``(..., 2, n)`` points, mapped by ``(..., 3, 3)`` matrices of this warp."""
        if not self.is_projective:
            return _times_points(matrices[..., :2, :], points)
        return transform_points(matrices, points)

    def transform_jets(self, jets: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
        """``(2, n)`` points under ``jets``: ``(B, 2, n)``, and a ``(B, d, 2, n)`` Jacobian."""
        if not self.is_projective:
            mapped = _times_points(jets[..., :2, :], points)
            return mapped[:, 0], mapped[:, 1:]
        mapped = _times_points(jets, points)
        positions = _dehomogenize(mapped[:, :1])
        numerators = mapped[:, 1:, :2] - positions * mapped[:, 1:, 2:]
        return positions[:, 0], numerators / _depths(mapped[:, :1])

    def scales(self, params: Tensor) -> Tensor:
        """The ``(B,)`` magnification at the origin: the square root of the change of area."""
        return params.pow(self.scale_exponents).prod(1)

    def min_scale(self, bounds: Mapping[str, tuple[float, float]]) -> float:
        """The least of ``scales`` within the bounds, which must keep every factor above 0."""
        for name, identity in zip(self.names, self.identity.tolist(), strict=True):
            if identity and bounds[name][0] <= 0:
                raise ValueError(f"{name} is a factor and must stay above 0, got {bounds[name]}")
        exponents = zip(self.names, self.scale_exponents.tolist(), strict=True)
        return math.prod(min(end**power for end in bounds[name]) for name, power in exponents)

    def require_invertible(self, params: Tensor) -> None:
        """Refuse parameters with a factor that is not above 0."""
        if not self._has_factors or is_traced():
            return
        if len(bad := ((params <= 0) & (self.identity > 0)).nonzero()):
            name = self.names[int(bad[0, 1])]
            raise ValueError(f"params holds a {name} that is not above 0, and cannot be undone")

    def _evaluate(self, params: Tensor, inverse: bool, rows: slice) -> Tensor:
        terms = self.coefficients[int(inverse), :, rows]
        values = params[:, None, :, None, None]
        factors = terms[_CONSTANT].addcmul(terms[_LINEAR], values)
        if self._has_angles:
            factors = factors.addcmul(terms[_SINE], values.sin())
            factors = factors.addcmul(terms[_COSINE], values.cos())
        if self._has_factors:
            factors = factors * values.pow(terms[_EXPONENT])
        first, *others = self.factor_order[::-1] if inverse else self.factor_order
        product = factors[:, :, first]
        for column in others:
            product = compose(product, factors[:, :, column])
        return product


class Similarity(Warp):
    """A scaling and a counter-clockwise rotation about the origin, then a shift."""

    generators = MappingProxyType(
        {
            "shift_x": [[0, 0, 1], [0, 0, 0], [0, 0, 0]],
            "shift_y": [[0, 0, 0], [0, 0, 1], [0, 0, 0]],
            "angle": [[0, 1, 0], [-1, 0, 0], [0, 0, 0]],
            "scale": [[1, 0, 0], [0, 1, 0], [0, 0, 0]],
        }
    )

    def params_of(self, matrices: Tensor, near: Tensor) -> Tensor:
        cos, sin, shift_x = matrices[:, 0].unbind(1)
        columns = {"shift_x": shift_x, "shift_y": matrices[:, 1, 2], "scale": cos.hypot(sin)}
        if "angle" in self.names:
            columns["angle"] = _unwrap(sin.atan2(cos), near[self.names.index("angle")])
        return torch.stack([columns[name] for name in self.names], dim=1)


class Projective(Warp):
    """A perspective, a shear and a change of aspect in the pattern's frame, then a similarity.

    ``aspect`` is width over height at equal area, and ``shear`` the shift in x for a unit of y.
    A point's depth is ``1 + perspective_x * x / half_width + perspective_y * y / half_height``.

    Args:
        names: as for ``Warp``. Without a perspective among them, the warp is affine.
        half_size: the pattern's ``(half_height, half_width)``.
    """

    def __init__(self, names: Sequence[str], half_size: Sequence[float] = (1, 1)) -> None:
        # Rounded as the buffers are, so that the kernels use the same numbers as torch.
        per_y, per_x = (float(np.float32(1 / half)) for half in half_size)
        self.generators = {
            **Similarity.generators,
            "aspect": [[0.5, 0, 0], [0, -0.5, 0], [0, 0, 0]],
            "shear": [[0, 1, 0], [0, 0, 0], [0, 0, 0]],
            "perspective_x": [[0, 0, 0], [0, 0, 0], [per_x, 0, 0]],
            "perspective_y": [[0, 0, 0], [0, 0, 0], [0, per_y, 0]],
        }
        super().__init__(names)
        self.half_size = tuple(half_size)

    def params_of(self, matrices: Tensor, near: Tensor) -> Tensor:
        """A mirror image has no parameters: it gets a scale near 0, and a huge aspect."""
        matrices = matrices / matrices[:, 2:, 2:]
        shifts, depth_slopes = matrices[:, :2, 2], matrices[:, 2, :2]
        linear = matrices[:, :2, :2] - shifts[:, :, None] * depth_slopes[:, None]
        x_axis, y_axis = linear.unbind(2)
        squared_width = x_axis.square().sum(1)
        area = x_axis[:, 0] * y_axis[:, 1] - x_axis[:, 1] * y_axis[:, 0]
        area = area.clamp_min(torch.finfo(area.dtype).eps)
        columns = {
            "shift_x": shifts[:, 0],
            "shift_y": shifts[:, 1],
            "scale": area.sqrt(),
            "aspect": squared_width / area,
            "shear": (x_axis * y_axis).sum(1) / squared_width,
            "perspective_x": depth_slopes[:, 0] * self.half_size[1],
            "perspective_y": depth_slopes[:, 1] * self.half_size[0],
        }
        if "angle" in self.names:
            angles = torch.atan2(-x_axis[:, 1], x_axis[:, 0])
            columns["angle"] = _unwrap(angles, near[self.names.index("angle")])
        return torch.stack([columns[name] for name in self.names], dim=1)


def compose(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right`` for ``(..., 3, 3)`` matrices, in full precision."""
    return (left[..., None] * right[..., None, :, :]).sum(-2)


def translation(offset: Tensor) -> Tensor:
    """The 3 x 3 matrix that adds an ``(x, y)`` offset."""
    return torch.eye(3, device=offset.device, dtype=offset.dtype) + F.pad(
        offset[:, None], (2, 0, 0, 1)
    )


def transform_points(matrices: Tensor, points: Tensor) -> Tensor:
    """``(..., 2, n)`` points, mapped by any ``(..., 3, 3)`` homographies."""
    return _dehomogenize(_times_points(matrices, points))


def linear_parts(matrices: Tensor) -> Tensor:
    """The ``(N, 2, 2)`` Jacobians at the origin, of homographies whose last entry is 1."""
    return matrices[:, :2, :2].addcmul(matrices[:, :2, 2:], matrices[:, 2:, :2], value=-1)


def _unwrap(angles: Tensor, near: Tensor) -> Tensor:
    """The equivalent angles within pi of ``near``."""
    return angles.add(((near - angles) / math.tau).round(), alpha=math.tau)


def _times_points(matrices: Tensor, points: Tensor) -> Tensor:
    mapped = matrices[..., 2:].addcmul(matrices[..., :1], points[..., :1, :])
    return mapped.addcmul(matrices[..., 1:2], points[..., 1:, :])


def _depths(points: Tensor) -> Tensor:
    """The last homogeneous coordinate. A point behind the horizon is sent far away."""
    return points[..., 2:, :].clamp_min(1e-6)


def _dehomogenize(points: Tensor) -> Tensor:
    return points[..., :2, :] / _depths(points)


@functools.lru_cache(64)
def _tables(entries: tuple[Generator, ...]) -> dict[str, Tensor]:
    """The buffers of a ``Warp``. They take milliseconds, and a search makes several warps."""
    generators = torch.tensor(entries, dtype=torch.float32)
    coefficients = torch.stack([_coefficients(generators), _coefficients(-generators)])
    exponents = coefficients[0, _EXPONENT, 0].diagonal(dim1=1, dim2=2)
    # A multiple of the identity moves no point, so it is fitted too, and then dropped.
    basis = torch.cat([generators, torch.eye(3, dtype=torch.float32)[None]]).flatten(1).double()
    return {
        "coefficients": coefficients,
        "identity": exponents.any(1).float(),
        "scale_exponents": exponents[:, :2].mean(1),
        "dual_generators": torch.linalg.pinv(basis)[:, :-1].float().contiguous(),
    }


def _coefficients(generators: Tensor) -> Tensor:
    """``(5, 1 + d, d, 3, 3)``. By the product rule, row ``1 + i`` differentiates factor ``i``."""
    count = len(generators)
    table = generators.new_zeros(5, 1 + count, count, 3, 3)
    for column, generator in enumerate(generators):
        factor, derivative = generators.new_zeros(2, 5, 3, 3)
        square = compose(generator, generator)
        factor[_CONSTANT] = torch.eye(3)
        if not square.any():
            factor[_LINEAR] = derivative[_CONSTANT] = generator
        elif torch.equal(generator, generator.diagonal().diag()):
            factor[_EXPONENT] = derivative[_CONSTANT] = generator
            derivative[_EXPONENT] = torch.where(generator == 0, 0, generator - 1)
        elif torch.equal(compose(square, generator), -generator):  # Rodrigues' formula
            factor[_CONSTANT] += square
            factor[_SINE] = derivative[_COSINE] = generator
            factor[_COSINE] = -square
            derivative[_SINE] = square
        else:
            raise ValueError(f"{generator.tolist()} is not a rotation, nilpotent or diagonal")
        table[:, :, column] = factor[:, None]
        table[:, 1 + column, column] = derivative
    return table
