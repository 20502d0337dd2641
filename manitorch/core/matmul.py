"""Matrix products by the fastest routine, and how far they may round."""

import torch
from torch import Tensor

from manitorch.core.devices import has_kernels

_ONEDNN_FROM = 2**24  # below this many multiplications, setting up oneDNN costs more than it saves
_OPERAND_ROUNDING = {"tf32": 2.0**-10, "bf16": 2.0**-8}


def has_integer_products(like: Tensor) -> bool:
    """Whether torch multiplies 8-bit matrices both exactly and faster than float32 ones here."""
    if not has_kernels(like.device) or like.dtype != torch.float32:
        return False
    return bool(torch.backends.mkldnn.enabled and getattr(torch.cpu, "_is_vnni_supported", bool)())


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
            left.detach().contiguous(), right.detach().contiguous(), None, "none", [], ""
        )
    return left.detach() @ right.detach().T


def product_rounding(like: Tensor) -> float:
    """A generous bound on the error of a product of two unit rows, under today's torch flags."""
    rounding = 8 * max(like.shape[-1], 16) ** 0.5 * torch.finfo(like.dtype).eps
    if like.dtype == torch.float32:
        backend = torch.backends.cuda if like.is_cuda else torch.backends.mkldnn
        rounding += 8 * _OPERAND_ROUNDING.get(backend.matmul.fp32_precision, 0.0)
    return float(rounding)
