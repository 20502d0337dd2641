"""Matrix products by the fastest routine, and how far they may round."""

import os
from typing import Any

import torch
from torch import Tensor

_ONEDNN_FROM = 2**24  # below this many multiplications, setting up oneDNN costs more than it saves
# A sum of more 8-bit products could overflow, and torch hands oneDNN a wrong stride for just one.
_INTEGER_LENGTHS = range(2, 2**17 + 1)
# What each mode cuts off a float32 operand, at most.
_OPERAND_ROUNDING = {"tf32": 2.0**-10, "f16": 2.0**-10, "bf16": 2.0**-8, "any": 2.0**-8}


def products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.T`` without gradient."""
    if (
        left.device.type == "cpu"
        and left.dtype == torch.float32
        and left.numel() * len(right) >= _ONEDNN_FROM
        and torch.backends.mkldnn.enabled
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    ):
        # torch's default BLAS leaves the widest vector units of AMD processors idle.
        return torch.ops.mkldnn._linear_pointwise(
            _packed(left), _packed(right), None, "none", [], ""
        )
    return left.detach() @ right.detach().T


def has_integer_products(rows: Tensor) -> bool:
    """Whether 8-bit roundings of such rows multiply exactly, and faster than the rows do."""
    if not rows.is_cpu or rows.dtype != torch.float32:
        return False
    return rows.shape[1] in _INTEGER_LENGTHS and _has_vnni()


def integer_products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.T`` of int8 rows, as int32."""
    return torch._int_mm(_packed(left), _packed(right).T)


def product_rounding(like: Tensor) -> float:
    """A generous bound on the error of a product of two unit rows, under today's settings."""
    rounding = 8 * max(like.shape[-1], 16) ** 0.5 * torch.finfo(like.dtype).eps
    if like.dtype == torch.float32:
        backends: list[Any] = [torch.backends.mkldnn] * (not like.is_cuda)
        backends += [torch.backends.cuda] * (not like.is_cpu)
        modes = [backend.matmul.fp32_precision for backend in backends]
        # The libraries read their variables once, so what held at the start may still hold.
        modes += _MODES_AT_IMPORT[like.is_cuda] + _modes_in_environment(like.is_cuda)
        rounding += 8 * max(_OPERAND_ROUNDING.get(mode, 0.0) for mode in modes)
    return float(rounding)


def _modes_in_environment(cuda: bool) -> list[str]:
    """The precisions that the libraries under torch take up without its flags showing them."""
    if cuda:
        names = ("NVIDIA_TF32_OVERRIDE", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE")
        return ["tf32" for name in names if os.environ.get(name) == "1"]
    names = ("ONEDNN_DEFAULT_FPMATH_MODE", "DNNL_DEFAULT_FPMATH_MODE")
    return [os.environ.get(name, "").lower() for name in names]


_MODES_AT_IMPORT = {cuda: _modes_in_environment(cuda) for cuda in (False, True)}


def _has_vnni() -> bool:
    return bool(torch.backends.mkldnn.enabled and getattr(torch.cpu, "_is_vnni_supported", bool)())


def _packed(matrix: Tensor) -> Tensor:
    """The matrix with the strides of a fresh one.

    ``contiguous`` leaves any stride on an axis of length 1. oneDNN may refuse that, and torch then
    returns uninitialized memory (pytorch/pytorch#195066).
    """
    return matrix.detach().contiguous().as_strided(matrix.shape, (matrix.shape[1], 1))
