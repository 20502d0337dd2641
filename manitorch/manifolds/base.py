"""The base class of all manifolds: one method to write, and what follows from it."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, final

import torch
from torch import Tensor, nn

from manitorch.core import devices
from manitorch.core.checks import FLOAT_TYPES, require_count
from manitorch.geometry.domain import BaseDomain
from manitorch.manifolds import derivatives
from manitorch.manifolds.contract import check_contract
from manitorch.manifolds.model import Definition, ManifoldModel
from manitorch.metrics.complex import make_metric
from manitorch.metrics.metric import Metric
from manitorch.metrics.space import SignalSpace


class Manifold(nn.Module):
    """A family of signals over a domain of parameters (the paper's mapping U).

    A subclass writes :meth:`render`, and may override :meth:`linearize`. If ``render`` gives
    complex values, signals are matched up to a phase as well as a size.

    Args:
        domain: the parameters. The manifold keeps a copy, and takes its device and dtype.
        signal_shape: the shape of one signal. By default, whatever ``render`` gives.
        normalize: ``"l2"`` (unit norm), ``"zncc"`` (zero mean, then unit norm) or ``"none"``.
        mask: true where signals are compared; broadcast to ``signal_shape``.

    Example:
        >>> from manitorch import Domain
        >>> class Circle(Manifold):
        ...     def render(self, params):
        ...         return torch.cat([params.cos(), params.sin()], dim=1)
        >>> circle = Circle(Domain({"angle": (0, math.tau)}, periodic=["angle"]))
        >>> circle(torch.zeros(1, 1))
        tensor([[1., 0.]])
    """

    _roughness = 0.0
    _has_forward_mode = True  # until an operator says otherwise; trying costs three renders
    _is_loop_bound = False
    _difference_step: float | None = None  # for a stepwise one; 0 if none is exact enough
    _renders_complex: bool | None = None  # until a signal has been seen

    def __init__(
        self,
        domain: BaseDomain,
        signal_shape: Sequence[int] | None = None,
        *,
        normalize: str = "l2",
        mask: Any = None,
    ) -> None:
        super().__init__()
        if not isinstance(domain, BaseDomain):
            raise TypeError(f"domain must be a Domain, not {type(domain).__name__}; wrap it in one")
        with torch.inference_mode(False):
            self.domain = copy.deepcopy(domain, {id(domain.where): domain.where})
            self._signal_metric = Metric(normalize, mask).to(domain.low.device)
        self._shape: tuple[int, ...] | None = None
        if signal_shape is not None:
            self._shape = tuple(require_count(side, "signal_shape") for side in signal_shape)
            self._signal_metric.flat_mask(self._shape, domain.low)

    def __init_subclass__(cls) -> None:
        if fixed := sorted({"forward", "jacobian", "prepare"} & vars(cls).keys()):
            raise TypeError(
                f"{cls.__name__} overrides {fixed[0]}, which fitting and matching would bypass; "
                "write render (and linearize for a derivative), and change signals beforehand"
            )
        # A parent's shortcuts describe the parent's signals, not those of a new ``render``.
        if {"render", "linearize"} & vars(cls).keys():
            for name in ("linearize", "_manifold_model", "_renders_complex"):
                if name not in vars(cls):
                    setattr(cls, name, getattr(Manifold, name))

    def render(self, params: Tensor) -> Tensor:
        """Raw ``(B, *signal_shape)`` signals of ``(B, d)`` parameters, each row on its own."""
        raise NotImplementedError(f"{type(self).__name__} must define render(params)")

    def linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """``render(params)`` and its ``(B, d, *signal_shape)`` derivative.

        The default is forward-mode autograd, or central differences where ``render`` has none.
        """
        if self._has_forward_mode:
            try:
                if found := derivatives.forward_mode(self._raw, params):
                    return found
            except RuntimeError as error:  # a true fault of render is raised again below
                self._has_forward_mode = not isinstance(error, NotImplementedError)
        return derivatives.central_differences(self._raw, self.domain, params)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape of one signal."""
        if self._shape is None:
            self._probe()
        assert self._shape is not None
        return self._shape

    @property
    def normalize(self) -> str:
        """``"l2"``, ``"zncc"`` or ``"none"``."""
        return self._signal_metric.mode

    @property
    def mask(self) -> Tensor | None:
        """True where signals are compared, or ``None`` for everywhere."""
        return self._signal_metric.mask

    @property
    def device(self) -> torch.device:
        """Where the manifold computes."""
        return self.domain.low.device

    @property
    def dtype(self) -> torch.dtype:
        """The type that it computes in: float32 or float64."""
        dtype = self.domain.low.dtype
        if dtype not in FLOAT_TYPES:
            raise TypeError(f"{dtype} is too coarse for a manifold; use .float() or .double()")
        return dtype

    def forward(self, params: Any) -> Tensor:
        """Normalized ``(B, *signal_shape)`` signals of ``(B, d)`` parameters, differentiably."""
        params = self.domain.check_params(params)
        with devices.public_call(self.device):
            own = self._manifold_model()
            return own.space.signals(own.rendered(params) if len(params) else own.points(params))

    @final
    def jacobian(self, params: Any) -> Tensor:
        """The ``(B, d, *signal_shape)`` derivative of ``manifold(params)``, without a graph."""
        with devices.no_grad_call(self.device):
            own = self._manifold_model()
            own.definition = own.definition._replace(linearize=self.linearize)
            slopes = own.derivatives(self.domain.check_params(params).clone())
        return own.space.signals(slopes).contiguous()

    @final
    def prepare(self, signals: Any) -> Tensor:
        """Give ``(B, *signal_shape)`` signals this manifold's mask, normalization and device."""
        space = self._definition().space
        return space.signals(space.prepared(space.batch(signals)))

    @final
    def check(self) -> None:
        """Test this manifold against the contract, and raise a ``ValueError`` that says why not."""
        check_contract(self._manifold_model())

    def _working_values(self) -> int:
        return 2 * math.prod(self.signal_shape)

    def _raw(self, params: Tensor) -> Tensor:
        signals = self.render(params)
        source = f"the output of {type(self).__name__}"
        if not isinstance(signals, Tensor):
            raise TypeError(f"{source} must be a tensor, not {type(signals).__name__}")
        wrong_shape = self._shape is not None and signals.shape[1:] != self._shape
        if signals.ndim < 2 or len(signals) != len(params) or wrong_shape:
            raise ValueError(
                f"{source} must have shape (B, *{self._shape or 'signal_shape'}), one signal for "
                f"each row of params; got {tuple(signals.shape)} for B = {len(params)}"
            )
        if signals.is_complex() and self._renders_complex is False:
            raise TypeError(f"{source} is complex, but was real before; always return one kind")
        if signals.is_complex() or self._renders_complex:
            return signals.to(torch.promote_types(params.dtype, torch.complex64))
        return signals.to(params.dtype)

    def _probe(self) -> None:
        """Learn the shape and the kind of the signals from two of them."""
        params, count = self.domain.quasi_random(2), derivatives.OperatorCount()
        with torch.no_grad(), contextlib.nullcontext() if torch.compiler.is_compiling() else count:
            signals = self._raw(params)
        self._shape, self._is_loop_bound = (
            tuple(signals.shape[1:]),
            count.is_loop_bound(len(params)),
        )
        self._take_kind(signals.is_complex())

    def _quickly_linearized(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """``linearize`` for a descent. Forward mode makes each small step ten times as slow."""
        own, is_default = (self._raw, self.domain), type(self).linearize is Manifold.linearize
        if is_default and not self._has_forward_mode:
            return derivatives.forward_differences(*own, params)
        if is_default and self._is_loop_bound:
            if self._difference_step is None:
                self._difference_step = derivatives.sufficient_step(*own, self.linearize)
            if self._difference_step:
                return derivatives.central_differences(*own, params, self._difference_step)
        return self.linearize(params)

    def _take_kind(self, is_complex: bool) -> None:
        self._renders_complex = is_complex
        if is_complex:
            self._signal_metric = make_metric(self.normalize, True, self.mask)

    def _definition(self) -> Definition:
        if self._renders_complex is None:
            with contextlib.suppress(NotImplementedError):  # preparing signals needs no render
                self._probe()
        space = SignalSpace(self.signal_shape, self._signal_metric, self.device, self.dtype)
        costs = (self._working_values(), self._is_loop_bound, self._roughness)
        return Definition(self, self.domain, space, self._raw, self._quickly_linearized, *costs)

    def _manifold_model(self) -> ManifoldModel:
        return ManifoldModel(self._definition())


def model_of(manifold: Manifold) -> ManifoldModel:
    """The manifold as the algorithms see it, for the length of one public call."""
    return manifold._manifold_model()  # noqa: SLF001 (the one way in)
