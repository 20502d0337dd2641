"""What depends on the device: chunk sizes, matrix products and the choice of CPU kernels."""

import contextlib
from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor

CACHE_VALUES = 2**20  # a CPU chunk that stays in cache between its operations
BATCH_VALUES = 2**23  # a CPU chunk that spreads the overhead of an iterative method
_GPU_VALUES = 2**27
_ONEDNN_FROM = 2**24  # below this many multiplications, setting up oneDNN costs more than it saves
_KERNEL_DEVICES = ("cpu",)
_OPERAND_ROUNDING = {"tf32": 2.0**-10, "bf16": 2.0**-8}


def chunk_rows(row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES) -> int:
    """How many rows of ``row_values`` numbers to work on at once."""
    values = cpu_values
    if device.type == "cuda":
        free, _ = torch.cuda.mem_get_info(device)
        free += torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        # Room for 32 temporaries of 8 bytes a value; a power of two keeps chunks repeatable.
        values = min(_GPU_VALUES, 1 << max(free // 256, 1).bit_length() - 1)
    elif device.type != "cpu":
        values = BATCH_VALUES
    return max(1, values // max(1, row_values))


def chunks(
    count: int, row_values: int, device: torch.device, cpu_values: int = CACHE_VALUES
) -> list[slice]:
    """Slices that cover ``count`` rows. There is always one, so that results can be joined."""
    if torch.compiler.is_compiling():
        return [slice(None)]
    step = chunk_rows(row_values, device, cpu_values)
    return [slice(start, start + step) for start in range(0, max(count, 1), step)]


def row_chunks(rows: Tensor, cpu_values: int = CACHE_VALUES) -> list[slice]:
    """``chunks`` of ``(B, n)`` rows."""
    return chunks(len(rows), rows.shape[1], rows.device, cpu_values)


def joined(parts: list[Tensor]) -> Tensor:
    """``torch.cat`` without the copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def collected(parts: Iterable[Sequence[Tensor]]) -> list[Tensor]:
    """Each field of a stream of results, joined along its rows as the results arrive.

    Small tensors that outlive each large chunk would fragment the heap by gigabytes.
    """
    stores: list[Tensor] = []
    count = 0
    for fields in parts:
        end = count + len(fields[0])
        if not stores:
            stores = list(fields)
        else:
            if end > len(stores[0]):
                stores = [torch.cat([s, s.new_empty(end, *s.shape[1:])]) for s in stores]
            for store, field in zip(stores, fields, strict=True):
                store[count:end] = field
        count = end
    return [store if len(store) == count else store[:count].clone() for store in stores]


def has_kernels(device: torch.device) -> bool:
    """Whether a Numba kernel may stand in for its torch twin, given that no gradient is needed."""
    return device.type in _KERNEL_DEVICES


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


def no_autocast(device: torch.device) -> contextlib.AbstractContextManager[object]:
    """Keep the module's own precision inside a caller's autocast region."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return contextlib.nullcontext()


@contextlib.contextmanager
def plain_mode(device: torch.device) -> Iterator[None]:
    """No graph and no autocast, with ordinary tensors even inside ``torch.inference_mode()``."""
    with torch.inference_mode(False), torch.no_grad(), no_autocast(device):
        yield


def owned(tensor: Tensor) -> Tensor:
    """A copy for a module to keep, which autograd may use wherever it was made."""
    with torch.inference_mode(False):
        return tensor.detach().clone(memory_format=torch.contiguous_format)
