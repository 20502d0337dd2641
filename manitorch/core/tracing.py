"""Whether a call runs under ``torch.func``, ``torch.compile`` or ``torch.export``.

Code cannot then read a tensor's values: it checks no input, calls no Numba kernel and takes no
branch on data. It also writes ``tensor.shape[0]``, since ``len`` would fix an exported batch size.
"""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def is_traced() -> bool:
    """Whether any of the three is at work."""
    return is_recorded() or is_transformed()


def is_recorded() -> bool:
    """Whether operators are being recorded in a graph, to compile or to export it."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def _evaluated_while_tracing(function: Callable[[], bool]) -> Callable[[], bool]:
    """``torch.compiler.assume_constant_result``, without importing the compiler.

    The compiler has fixed answers for torch's own flags: it never sees an export to ONNX, and in
    torch 2.9 it always sees an export.
    """
    vars(function)["_dynamo_marked_constant"] = True
    return function


@_evaluated_while_tracing
def is_exported() -> bool:
    """Whether that graph is to run without this package."""
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def is_transformed() -> bool:
    """Whether this runs within ``grad``, ``vmap``, ``jvp`` or another of ``torch.func``."""
    return torch._C._are_functorch_transforms_active()  # noqa: SLF001 (torch has no public way)


@_evaluated_while_tracing
def _is_exported_to_onnx() -> bool:
    return is_exported() and torch.onnx.is_in_onnx_export()


def refuse_onnx(lacking: str) -> None:
    """Stop an export to ONNX early, with its cause."""
    if _is_exported_to_onnx():
        raise RuntimeError(f"ONNX has no {lacking}; use torch.export for this module")


def eager_only(
    name: str, remedy: str
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Decorate a call that branches on its data. ``torch.compile`` leaves its graph to run it."""
    message = f"{name} branches on its data, so it cannot run under torch.func or be exported"

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if is_transformed() or is_exported():
                raise RuntimeError(f"{message}; {remedy}")
            # Not applied beforehand, since that would import the compiler with this package.
            run = torch.compiler.disable(function) if torch.compiler.is_compiling() else function
            return run(*args, **kwargs)

        return call

    return decorate
