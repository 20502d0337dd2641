"""The layer that undoes each signal's pose."""

from typing import Any

import torch
from torch import Tensor, nn

from manitorch.core import chunking, devices
from manitorch.core.checks import require_count
from manitorch.core.tracing import is_traced, is_transformed
from manitorch.io.batches import map_batch
from manitorch.manifolds.base import model_of
from manitorch.manifolds.model import ManifoldModel
from manitorch.manifolds.pattern import WarpedPattern, warp_of
from manitorch.search.fixed_steps import FixedSteps, choose_starts
from manitorch.search.grid import MAX_BASINS, Sensitivity, grid_params

_STEPS = 8  # real photographs then lie about as near to the manifold as `project` brings them
_STEPS_FROM_SPARSE_GRID = 16  # where there are too many poses for a full grid
_STALE = "the pattern has changed; call the Canonicalizer once before compiling or exporting it"


class Canonicalizer(nn.Module):
    """Projects each signal on a pattern's manifold, and undoes the pose that it finds.

    The nearest points of a grid start a fixed number of Gauss-Newton steps, so the layer compiles
    and exports. Gradients pass through those steps to the signals, to a pattern that is an
    ``nn.Parameter``, and to a module given as ``features``.

    Args:
        manifold: a ``PatternManifold``, whose pattern says what upright is. It is shared, not
            copied, and may be trained.
        steps: the number of Gauss-Newton steps. By default it is 8, or 16 for a large domain.

    Example:
        >>> import manitorch as mt
        >>> letter = torch.zeros(24, 24)
        >>> letter[5:19, 8:11] = letter[16:19, 8:17] = 1
        >>> upright = Canonicalizer(mt.PatternManifold(letter))
        >>> torch.allclose(upright(letter.rot90()[None])[0], letter, atol=0.01)
        True
    """

    # The grid is laid out once, since a traced graph needs its size. Its templates are a cache.
    _grid: Tensor
    _spacing: Tensor
    _length_scale: Tensor
    _templates: Tensor
    _fingerprint: Tensor
    _pattern: Tensor  # the one that they show

    def __init__(self, manifold: WarpedPattern, *, steps: int | None = None) -> None:
        super().__init__()
        if not isinstance(manifold, WarpedPattern):
            raise TypeError(
                f"manifold must be a PatternManifold, not {type(manifold).__name__}, since only "
                "the pose of a pattern can be undone; for a bank, take one of bank.manifolds"
            )
        self.manifold = manifold
        with devices.no_grad_call(manifold.device):
            model = model_of(manifold)
            sensitivity = Sensitivity.of(model)
            grid = grid_params(model.domain, sensitivity)
            # A finite difference must not take a scale or an aspect to zero.
            limits = model.domain.low.where(warp_of(manifold).identity > 0, torch.inf)
            buffers = {
                "_grid": grid,
                "_spacing": sensitivity.spacing,
                "_length_scale": sensitivity.length_scale.minimum(limits),
                "_templates": model.points(grid),
                "_fingerprint": model.fingerprint(),
                "_pattern": manifold.pattern.clone(),
            }
        default = _STEPS if sensitivity.fits_full_grid else _STEPS_FROM_SPARSE_GRID
        self.steps = default if steps is None else require_count(steps, "steps")
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)
        self.register_load_state_dict_post_hook(_after_loading)

    def extra_repr(self) -> str:
        return f"steps={self.steps}, templates={len(self._grid)}"

    def forward(self, signals: Any) -> Tensor:
        """``(B, *signal_shape)`` signals, each aligned with the pattern at the identity pose."""
        return self.manifold.align(signals, self.params(signals))

    def params(self, signals: Any) -> Tensor:
        """The ``(B, d)`` poses that the layer undoes, differentiably."""
        with devices.public_call(self.manifold.device):
            model = self._checked_model()
            templates = self._current_templates(model)
            solver = FixedSteps(model, self._length_scale)

            def project_chunk(chunk: Tensor, first: int) -> Tensor:
                rows = model.space.prepare(chunk, first)
                if rows.shape[0] == 0:
                    return self._grid[:0].clone()
                starts = choose_starts(model, rows, templates, self._grid, self._spacing)
                parts = model.chunks(rows.shape[0], MAX_BASINS)
                return chunking.concat([solver.run(rows[p], starts[p], self.steps) for p in parts])

            return map_batch(model.space, signals, project_chunk)

    def _checked_model(self) -> ManifoldModel:
        device, dtype = self.manifold.device, self.manifold.dtype
        if (device, dtype) != (self._grid.device, self._grid.dtype):
            raise ValueError(
                f"the layer is {self._grid.dtype} on {self._grid.device}, but its manifold has "
                f"since become {dtype} on {device}; move the layer with .to()"
            )
        return model_of(self.manifold)

    def _current_templates(self, model: ManifoldModel) -> Tensor:
        """The grid's points. A graph cannot see changes, so it renders any that could train."""
        if not is_traced():
            with devices.no_grad_call(model.device):
                fingerprint = model.fingerprint()
                if not torch.equal(fingerprint, self._fingerprint):
                    self._templates, self._fingerprint = model.points(self._grid), fingerprint
                # Always, since a change of gain may leave the fingerprint as it was.
                self._pattern = self.manifold.pattern.clone()
            return self._templates
        has_user_features = model.metric.features is not None and not model.metric.compares_edges
        has_parameters = len(list(self.manifold.parameters())) > 0
        pattern = self.manifold.pattern
        if has_user_features or has_parameters or pattern.requires_grad or is_transformed():
            return model.differentiable_points(self._grid).detach()
        torch._assert_async((pattern == self._pattern).all(), _STALE)  # noqa: SLF001 (documented)
        return self._templates


def _after_loading(layer: Canonicalizer, _: Any) -> None:
    """A traced call may come next, and could not tell that the pattern has changed."""
    layer._current_templates(model_of(layer.manifold))  # noqa: SLF001
