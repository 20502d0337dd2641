"""Matrix products by the fastest routine, and bounds on their rounding error."""

import os
from typing import Any

import torch
from torch import Tensor

_MIN_ONEDNN_PRODUCT = 2**24  # multiplications; for fewer, the setup costs more than it saves
# Longer int8 rows could overflow int32. For rows of length 1, torch gives oneDNN a wrong stride.
_INTEGER_LENGTHS = range(2, 2**17 + 1)
# The largest relative error that each reduced-precision mode gives a float32 operand.
_OPERAND_ROUNDING = {"tf32": 2.0**-10, "f16": 2.0**-10, "bf16": 2.0**-8, "any": 2.0**-8}


def products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.T`` without gradient."""
    if (
        left.device.type == "cpu"
        and left.dtype == torch.float32
        and left.numel() * len(right) >= _MIN_ONEDNN_PRODUCT
        and torch.backends.mkldnn.enabled
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    ):
        # torch's default BLAS leaves the widest vector units of AMD processors idle.
        left, right = _with_standard_strides(left), _with_standard_strides(right)
        return torch.ops.mkldnn._linear_pointwise(left, right, None, "none", [], "")
    return left.detach() @ right.detach().T


def has_integer_products(rows: Tensor) -> bool:
    """Whether the int8 product of such rows is exact, and faster than their float32 product."""
    if not rows.is_cpu or rows.dtype != torch.float32:
        return False
    return rows.shape[1] in _INTEGER_LENGTHS and _has_vnni()


def integer_products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.T`` of int8 rows, as int32."""
    return torch._int_mm(_with_standard_strides(left), _with_standard_strides(right).T)


def product_rounding(rows: Tensor) -> float:
    """A generous bound on the error of a product of two unit rows, with the current settings."""
    rounding = 8 * max(rows.shape[-1], 16) ** 0.5 * torch.finfo(rows.dtype).eps
    if rows.dtype == torch.float32:
        backends: list[Any] = [] if rows.is_cuda else [torch.backends.mkldnn]
        if not rows.is_cpu:
            backends.append(torch.backends.cuda)
        modes = [backend.matmul.fp32_precision for backend in backends]
        # cuBLAS and oneDNN read the environment only once, so its earlier values may still apply.
        modes += _MODES_AT_IMPORT[rows.is_cuda] + _modes_in_environment(rows.is_cuda)
        rounding += 8 * max(_OPERAND_ROUNDING.get(mode, 0.0) for mode in modes)
    return float(rounding)


def _modes_in_environment(cuda: bool) -> list[str]:
    """The precision modes that environment variables set, which torch's flags do not show."""
    if cuda:
        names = ("NVIDIA_TF32_OVERRIDE", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE")
        return ["tf32" for name in names if os.environ.get(name) == "1"]
    names = ("ONEDNN_DEFAULT_FPMATH_MODE", "DNNL_DEFAULT_FPMATH_MODE")
    return [os.environ.get(name, "").lower() for name in names]


_MODES_AT_IMPORT = {cuda: _modes_in_environment(cuda) for cuda in (False, True)}


def _has_vnni() -> bool:
    is_supported = getattr(torch.cpu, "_is_vnni_supported", lambda: False)
    return bool(torch.backends.mkldnn.enabled and is_supported())


def _with_standard_strides(matrix: Tensor) -> Tensor:
    """The matrix with the strides that a newly allocated one has.

    ``contiguous`` leaves any stride on an axis of length 1. oneDNN may refuse that, and torch then
    returns uninitialized memory (pytorch/pytorch#195066).
    """
    return matrix.detach().contiguous().as_strided(matrix.shape, (matrix.shape[1], 1))
