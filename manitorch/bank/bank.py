"""The bank of templates: the module that users hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from manitorch.bank import file
from manitorch.bank.calibration import MAX_OVERRULE, measure_calibration
from manitorch.bank.contents import TENSORS, Contents, contents_from_params
from manitorch.bank.matcher import IndexCache, Match, Matcher
from manitorch.bank.outliers import outlier_and_boundary_masks
from manitorch.bank.training import measure_offsets, require_trainable, without_unused_parameters
from manitorch.core import chunking, devices
from manitorch.core.checks import FLOAT_TYPES, require_count
from manitorch.core.tracing import eager_only, is_traced
from manitorch.fitting.ranks import Ranks
from manitorch.fitting.training_set import read_training
from manitorch.io.batches import Chunk, SignalSource, map_batch
from manitorch.io.files import PathLike
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.classes import Manifolds
from manitorch.manifolds.full_frames import warn_of_full_frames


class Bank(nn.Module):
    """Templates of one or more manifolds, ordered by class.

    Get one from :func:`learn`, :func:`discretize`, :meth:`from_params` or :meth:`load`.

    Attributes:
        templates: ``(N, *signal_shape)`` normalized signals, which stay as they were made unless
            the bank is :meth:`trainable`. With ``features``, these are the normalized features.
        params: ``(N, d)`` parameters. A class with fewer than ``d`` is padded with zeros.
        labels: ``(N,)`` positions in ``class_names``.
        offsets: ``(N,)`` distances of the templates from the manifold points at their ``params``,
            or ``None`` if they are those points.
        norms: ``(N,)`` norms that complex templates had as rendered, for ``Match.gain``.
        overrule: how many times nearer a projection on another class must be, for a refined match
            to leave the class of the nearest template. It is 1 unless the templates were trained.
        class_names: the keys of a dict of manifolds, else ``"0"``, ``"1"`` and so on.
        manifolds: the manifold of each class, by position.
        history: how it was fitted.
        calibration: statistics of its training signals, or ``None`` if it has seen none.
        metadata: a dict for JSON values of your own, which are saved with the bank.

    Example:
        >>> import manitorch as mt
        >>> time = torch.linspace(0, 1, 200)
        >>> tones = mt.FunctionManifold(lambda p: (p * time).sin(), mt.Domain({"rate": (10, 40)}))
        >>> bank = Bank.from_params(tones, torch.arange(10.0, 40.0, 2)[:, None])
        >>> query = (23.5 * time).sin()[None]
        >>> bank.match(query).params, bank.match(query, refine=True).params.round(decimals=2)
        (tensor([[24.]]), tensor([[23.5000]]))
    """

    templates: Tensor
    params: Tensor
    labels: Tensor
    offsets: Tensor | None
    norms: Tensor | None
    _is_trainable = False

    def __init__(self, contents: Contents) -> None:
        super().__init__()
        if not isinstance(contents, Contents):
            raise TypeError("get a Bank from discretize, Bank.from_params or Bank.load")
        self.class_names = tuple(contents.manifolds)
        self.manifolds = cast(Sequence[Manifold], nn.ModuleList(contents.manifolds.values()))
        self.history = contents.history
        self.metadata = contents.metadata
        self.calibration = contents.calibration
        self.overrule = contents.overrule
        for name in TENSORS:
            self.register_buffer(name, getattr(contents, name))
        self._index_cache = IndexCache(self.labels)

    @classmethod
    def from_params(cls, manifolds: Manifolds, params: Any) -> Bank:
        """Wrap your own grid: ``(N, d)`` parameters, or a list or dict with some per manifold."""
        return cls(contents_from_params(manifolds, params))

    def trainable(self) -> Bank:
        """Make the templates an ``nn.Parameter``, and return the bank.

        Matching and saving take the templates as they are, and do not normalize them again. Their
        ``params`` stay, and a refined match gives the pose within the nearest template's class.
        The only other parameters are those of a ``features`` module.
        """
        if self._is_trainable:
            return self
        require_trainable(self.templates, self.manifolds)
        with torch.inference_mode(False):
            manifolds = without_unused_parameters(self.manifolds)
            self.manifolds = cast(Sequence[Manifold], nn.ModuleList(manifolds))
            self.templates = nn.Parameter(devices.detached_copy(self.templates))
        self.offsets = None  # from now on they are measured when they are read
        self.overrule = MAX_OVERRULE
        self._is_trainable = True
        return self

    def __getattr__(self, name: str) -> Any:
        if name == "offsets" and self._is_trainable and not is_traced():
            return measure_offsets(matcher_of(self))
        return super().__getattr__(name)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file. If writing fails, a file already at ``path`` stays whole."""
        named = dict(zip(self.class_names, self.manifolds, strict=True))
        fields = {name: getattr(self, name) for name in Contents._fields[1:]}
        file.write(Contents(named, **fields), path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        manifolds: Manifolds | None = None,
        *,
        device: torch.device | str = "cpu",
    ) -> Bank:
        """Open a saved bank on ``device``.

        The file holds pattern and object manifolds, but no code. Pass any other kind back in as
        ``manifolds`` to refine with it; matching works without, unless it has ``features``.
        A dict may name only some of the classes.
        """
        with torch.inference_mode(False):
            return cls(file.read(path, manifolds, torch.device(device)))

    def __len__(self) -> int:
        return len(self.templates)

    def extra_repr(self) -> str:
        pairs = zip(self.class_names, self._index_cache.class_rows, strict=True)
        counts = {name: rows.stop - rows.start for name, rows in pairs}
        return f"templates={counts}, method={self.history.method!r}"

    def match(self, signals: Any, refine: bool = False) -> Match:
        """The nearest template of each of ``(B, *signal_shape)`` signals, or of batches of them.

        With ``refine``, the signals are projected on the manifolds of their three nearest classes.
        ``label``, ``params`` and ``distance`` are then those of the nearest projection, and
        ``index`` is the nearest template of that class. The class of the nearest template is
        favoured by the factor ``overrule``.
        """
        if not refine:
            return Match(*(field[:, 0] for field in _fields(self.topk(signals, 1))))

        def refine_chunk(matcher: Matcher, chunk: Chunk) -> list[Tensor]:
            rows = matcher.model.space.to_rows(chunk.values, chunk.first)
            found = matcher.refine(rows, self.overrule, chunk.values)
            if chunk.first == 0 and len(self.manifolds) == 1:
                warn_of_full_frames(self.manifolds[0], chunk.signals, found.params)
            return _fields(found)

        return Match(*self._map_chunks(signals, refine_chunk))

    def topk(self, signals: Any, k: int) -> Match:
        """The ``k`` nearest templates of each signal, nearest first."""
        k = require_count(k, "k")
        if k > len(self):
            raise ValueError(f"k={k} is more than the {len(self)} templates of the bank")
        if is_traced() and isinstance(signals, Tensor) and self.norms is None:
            with devices.public_call(self.templates.device):
                matcher = matcher_of(self)
                return matcher.nearest_traced(matcher.model.space.prepare(signals), k)
        fields = self._map_chunks(
            signals, lambda matcher, chunk: _fields(matcher.nearest(chunk, k))
        )
        return Match(*fields)

    def predict(self, signals: Any, refine: bool = False) -> Tensor:
        """The ``(B,)`` class positions that ``match`` gives."""
        return self.match(signals, refine).label

    def doubtful(self, signals: Any) -> Tensor:
        """``(B,)`` booleans: the signals whose class and pose should not be trusted.

        Such a signal is an outlier, much farther from the manifolds than the training signals
        were, or its pose lies on the boundary of the domain. This costs a refined match.
        """

        def mark_chunk(matcher: Matcher, chunk: Chunk) -> list[Tensor]:
            rows = matcher.model.space.to_rows(chunk.values, chunk.first)
            refined = matcher.refine(rows, self.overrule)
            is_outlier, on_boundary = outlier_and_boundary_masks(matcher, rows, refined)
            return [is_outlier | on_boundary]

        return self._map_chunks(signals, mark_chunk)[0]

    def calibrate(self, signals: Any) -> None:
        """Take these signals as the typical ones, which ``doubtful`` compares others with."""
        matcher = matcher_of(self)
        with devices.no_grad_call(self.templates.device):
            source = SignalSource(matcher.model.space, signals)
            training = read_training([matcher.model], source, Ranks(), seed=0)
            self.calibration = measure_calibration(matcher, training.rows, Ranks())

    def forward(self, signals: Any) -> Tensor:
        """``(B, classes)`` scores: minus the distance to each class's nearest template.

        They are differentiable in the signals, in any ``features`` and in :meth:`trainable`
        templates, and serve as logits once scaled.
        """
        with devices.public_call(self.templates.device):
            matcher = matcher_of(self)
            space = matcher.model.space

            def score_chunk(chunk: Tensor, first: int) -> Tensor:
                return -matcher.class_distances(space.prepare(chunk, first))

            return map_batch(space, signals, score_chunk)

    @eager_only("this match", "bank(signals) can, as can a match of a real tensor without refine")
    def _map_chunks(
        self, signals: Any, function: Callable[[Matcher, Chunk], list[Tensor]]
    ) -> list[Tensor]:
        with devices.no_grad_call(self.templates.device):
            matcher = matcher_of(self)
            chunks = SignalSource(matcher.model.space, signals).chunks()
            return chunking.concat_fields(function(matcher, chunk) for chunk in chunks)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Bank:
        self._index_cache.indexes = {}
        if not self.templates.is_complex():
            return cast(Bank, super()._apply(fn, recurse))
        if fn(self.params[:0]).dtype not in FLOAT_TYPES:
            raise TypeError("a complex bank takes .float() or .double(), and no other cast")
        # A cast to a real type would skip complex values, or drop their imaginary parts.
        self.templates = torch.view_as_real(self.templates)
        try:
            return cast(Bank, super()._apply(fn, recurse))
        finally:
            self.templates = torch.view_as_complex(self.templates)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *options: Any) -> None:
        if self._is_trainable:
            state.pop(f"{prefix}offsets", None)
        super()._load_from_state_dict(state, prefix, *options)
        self._index_cache = IndexCache(self.labels)


def matcher_of(bank: Bank) -> Matcher:
    """The bank as the algorithms see it, for the length of one public call."""
    return Matcher(bank, bank._index_cache, bank._is_trainable)  # noqa: SLF001 (the one way in)


def class_params(bank: Bank) -> list[Tensor]:
    """Each class's ``(N_m, d_m)`` parameters, without the padding."""
    parts = bank.params.split(bank.labels.cpu().bincount().tolist())
    return [rows[:, : len(m.domain)] for rows, m in zip(parts, bank.manifolds, strict=True)]


def calibrate(bank: Bank, rows: Tensor, ranks: Ranks) -> None:
    """``Bank.calibrate`` on prepared rows, with each rank giving its own."""
    bank.calibration = measure_calibration(matcher_of(bank), rows, ranks)


def _fields(match: Match) -> list[Tensor]:
    fields = [match.index, match.distance, match.params, match.label]
    return fields if match.gain is None else [*fields, match.gain]
