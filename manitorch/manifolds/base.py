"""The base class of all manifolds: one method to write, and what follows from it."""

import contextlib
import copy
import math
from collections.abc import Sequence
from typing import Any, final

import torch
from torch import Tensor, nn

from manitorch.core import chunking, devices
from manitorch.core.checks import FLOAT_TYPES, require_count, require_finite
from manitorch.geometry.domain import BaseDomain
from manitorch.io.batches import map_batch
from manitorch.manifolds import derivatives
from manitorch.manifolds.contract import check_contract
from manitorch.manifolds.model import Definition, ManifoldModel
from manitorch.metrics.complex import make_metric
from manitorch.metrics.features import FeatureExtractor, Features
from manitorch.metrics.metric import Metric
from manitorch.metrics.normalization import flat_mask
from manitorch.metrics.space import SignalSpace


class Manifold(nn.Module):
    """A family of signals over a domain of parameters (the paper's mapping U).

    A subclass writes :meth:`render`, and may override :meth:`linearize`. If ``render`` gives
    complex values, signals are matched up to a phase as well as a gain.

    Args:
        domain: the parameters. The manifold keeps a copy, and takes its device and dtype.
        signal_shape: the shape of one signal. By default, whatever ``render`` gives.
        normalize: ``"l2"`` (unit norm), ``"zncc"`` (zero mean, then unit norm) or ``"none"``.
        mask: true where signals are compared; broadcast to ``signal_shape``.
        features: a differentiable function or module from ``(B, *signal_shape)`` signals to a
            ``(B, ...)`` tensor. Renders and queries both pass through it, masked but not
            normalized, and distances are between its normalized results. For images, ``"edges"``
            compares the directions of their gradients, whatever the polarity and local contrast.

    Example:
        >>> from manitorch import Domain
        >>> class Circle(Manifold):
        ...     def render(self, params):
        ...         return torch.cat([params.cos(), params.sin()], dim=1)
        >>> circle = Circle(Domain({"angle": (0, math.tau)}, periodic=["angle"]))
        >>> circle(torch.zeros(1, 1))
        tensor([[1., 0.]])
    """

    _normalizer: Metric  # this name is part of a ``state_dict`` key, and so must stay
    _roughness = 0.0  # as in ``Definition``
    # What is learned about ``render`` and the features on first use.
    _has_forward_mode = True  # until an operator says otherwise; trying costs three renders
    _is_loop_bound = False
    _difference_step: float | None = None  # if loop bound; 0 if no step is accurate enough
    _renders_complex: bool | None = None
    _feature_shape: tuple[int, ...] | None = None

    def __init__(
        self,
        domain: BaseDomain,
        signal_shape: Sequence[int] | None = None,
        *,
        normalize: str = "l2",
        mask: Any = None,
        features: Features | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(domain, BaseDomain):
            raise TypeError(f"domain must be a Domain, not {type(domain).__name__}; wrap it in one")
        device = domain.low.device
        with torch.inference_mode(False):
            self.domain = copy.deepcopy(domain, {id(domain.where): domain.where})
            if features is None:
                self._normalizer = Metric(normalize, mask).to(device)
            else:
                extractor = FeatureExtractor(features, mask, device)
                self._normalizer = Metric(normalize, features=extractor)
        self._shape: tuple[int, ...] | None = None
        if signal_shape is not None:
            self._shape = tuple(require_count(side, "signal_shape") for side in signal_shape)
            flat_mask(self.mask, self._shape, domain.low)  # refuses a mask that does not fit
            if self._normalizer.features is not None:
                self._normalizer.features.require_suitable(self._shape)

    def __init_subclass__(cls) -> None:
        overridden = sorted({"forward", "jacobian", "prepare"} & vars(cls).keys())
        if overridden:
            raise TypeError(
                f"{cls.__name__} overrides {overridden[0]}, which fitting and matching would "
                "bypass; write render (and linearize for a derivative), and pass features= to "
                "change what is compared"
            )
        # A parent's fast paths describe the parent's signals, not those of a new ``render``.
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
                if result := derivatives.forward_mode(self._checked_render, params):
                    return result
            except RuntimeError as error:  # an error in render itself is raised again below
                self._has_forward_mode = not isinstance(error, NotImplementedError)
        return derivatives.central_differences(self._checked_render, self.domain, params)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape of one signal."""
        if self._shape is None:
            self._probe_render()
        assert self._shape is not None
        return self._shape

    @property
    def normalize(self) -> str:
        """``"l2"``, ``"zncc"`` or ``"none"``."""
        return self._normalizer.mode

    @property
    def mask(self) -> Tensor | None:
        """True where signals are compared, or ``None`` for everywhere."""
        return self._normalizer.signal_mask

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
        """The ``(B, *signal_shape)`` signals of ``(B, d)`` parameters, differentiably.

        They are masked and normalized. With ``features`` they are as rendered, so that they can
        be queries, and :meth:`prepare` gives what is compared.
        """
        params = self.domain.check_params(params)
        with devices.public_call(self.device):
            model = self._manifold_model()
            if params.shape[0] == 0:
                return self._no_signals()
            if model.metric.features is None:
                return model.space.from_rows(model.differentiable_points(params))
            parts = model.chunks(params.shape[0])
            signals = chunking.concat([self._checked_render(params[part]) for part in parts])
            require_finite(signals, "render(params)")
            return signals

    @final
    def jacobian(self, params: Any) -> Tensor:
        """The ``(B, d, *signal_shape)`` derivative of ``manifold(params)``, without a graph."""
        with devices.no_grad_call(self.device):
            params = self.domain.check_params(params).clone()
            model = self._manifold_model()
            if model.metric.features is not None:
                return self.linearize(params)[1].contiguous()
            model.definition = model.definition._replace(linearize=self.linearize)
            jacobian = model.jacobian(params)
        return model.space.from_rows(jacobian).contiguous()

    @final
    def prepare(self, signals: Any) -> Tensor:
        """What is compared of ``(B, *signal_shape)`` signals, on this manifold's device.

        They are masked, passed through any ``features``, and normalized.
        """
        space = self._definition().space
        return space.from_rows(map_batch(space, signals, space.prepare))

    @final
    def check(self) -> None:
        """Test this manifold against the contract, and raise a ``ValueError`` that says why not."""
        check_contract(self._manifold_model())

    def _working_values(self) -> int:
        return 2 * math.prod(self.signal_shape)

    def _no_signals(self) -> Tensor:
        dtype = self.dtype.to_complex() if self._renders_complex else self.dtype
        return self.domain.low.new_empty(0, *self.signal_shape, dtype=dtype)

    def _checked_render(self, params: Tensor) -> Tensor:
        signals = self.render(params)
        source = f"the output of {type(self).__name__}"
        if not isinstance(signals, Tensor):
            raise TypeError(f"{source} must be a tensor, not {type(signals).__name__}")
        wrong_shape = self._shape is not None and signals.shape[1:] != self._shape
        if signals.ndim < 2 or signals.shape[0] != params.shape[0] or wrong_shape:
            raise ValueError(
                f"{source} must have shape (B, *{self._shape or 'signal_shape'}), one signal for "
                f"each row of params; got {tuple(signals.shape)} for B = {len(params)}"
            )
        if signals.is_complex() and self._renders_complex is False:
            raise TypeError(f"{source} is complex, but was real before; always return one kind")
        if signals.is_complex() or self._renders_complex:
            return signals.to(torch.promote_types(params.dtype, torch.complex64))
        return signals.to(params.dtype)

    def _fast_linearize(self, params: Tensor) -> tuple[Tensor, Tensor]:
        """``linearize`` for refinement. Forward mode slows each small operator tenfold."""
        render, domain = self._checked_render, self.domain
        is_default = type(self).linearize is Manifold.linearize
        if is_default and not self._has_forward_mode:
            return derivatives.forward_differences(render, domain, params)
        if is_default and self._is_loop_bound:
            if self._difference_step is None:
                self._difference_step = derivatives.accurate_step(render, domain, self.linearize)
            if self._difference_step:
                return derivatives.central_differences(
                    render, domain, params, self._difference_step
                )
        return self.linearize(params)

    def _probe_render(self) -> None:
        """Render two signals, to learn their shape, their cost and whether they are complex."""
        params = self.domain.quasi_random(2)
        counter = derivatives.OperatorCounter()
        counting = contextlib.nullcontext() if torch.compiler.is_compiling() else counter
        with torch.no_grad(), counting:
            signals = self._checked_render(params)
        self._shape = tuple(signals.shape[1:])
        self._is_loop_bound = counter.is_loop_bound(len(params))
        self._renders_complex = signals.is_complex()
        if signals.is_complex() and self._normalizer.features is None:
            self._use_complex_metric()

    def _probe_features(self, extractor: FeatureExtractor) -> None:
        with torch.no_grad():
            features = extractor.probe(self._checked_render(self.domain.quasi_random(2)))
        self._feature_shape = tuple(features.shape[1:])
        if features.is_complex():
            self._use_complex_metric()

    def _use_complex_metric(self) -> None:
        metric = self._normalizer
        self._normalizer = make_metric(metric.mode, True, metric.mask, metric.features)

    def _definition(self) -> Definition:
        if self._renders_complex is None:
            with contextlib.suppress(NotImplementedError):  # preparing signals needs no render
                self._probe_render()
        if self._normalizer.features is not None and self._feature_shape is None:
            self._probe_features(self._normalizer.features)
        space = SignalSpace(
            signal_shape=self.signal_shape,
            complex_signals=bool(self._renders_complex),
            shape=self._feature_shape or self.signal_shape,
            metric=self._normalizer,
            device=self.device,
            dtype=self.dtype,
        )
        return Definition(
            module=self,
            domain=self.domain,
            space=space,
            render=self._checked_render,
            linearize=self._fast_linearize,
            working_values=self._working_values() + 2 * math.prod(self._feature_shape or [0]),
            is_loop_bound=self._is_loop_bound,
            roughness=self._roughness,
        )

    def _manifold_model(self) -> ManifoldModel:
        return ManifoldModel(self._definition())


def model_of(manifold: Manifold) -> ManifoldModel:
    """The manifold as the algorithms see it, for the length of one public call."""
    return manifold._manifold_model()  # noqa: SLF001 (the one way in)
