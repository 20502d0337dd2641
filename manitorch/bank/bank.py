"""A bank of templates, and matching signals against it."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from manitorch.bank import file, outliers
from manitorch.bank.calibration import REFINED_CLASSES, calibration_of
from manitorch.bank.history import History
from manitorch.core import chunking, devices
from manitorch.core.checks import FLOAT_TYPES, require_count
from manitorch.core.limits import require_bank_fits
from manitorch.fitting.state.ranks import Ranks
from manitorch.fitting.state.training import read_training
from manitorch.io.batches import Chunk, SignalSource
from manitorch.io.files import PathLike
from manitorch.manifolds.base import Manifold, model_of
from manitorch.manifolds.classes import Manifolds, named_manifolds
from manitorch.manifolds.model import ManifoldModel
from manitorch.metrics.complex import as_rows, complex_gains
from manitorch.search.nearest import TemplateIndex, build_index, nearest_template_op
from manitorch.search.starts import TemplateStarts

_TIE = 1e-3  # of the squared distance to a template; projections that near differ by rounding


@dataclass(frozen=True)
class Match:
    """The nearest template of each signal. From ``topk``, each field has a ``k`` axis after ``B``.

    Attributes:
        index: ``(B,)`` rows of ``bank.templates``.
        distance: ``(B,)`` distances from the prepared signals.
        params: ``(B, d)`` parameters, as in ``bank.params``.
        label: ``(B,)`` positions in ``bank.class_names``.
        gain: for complex manifolds, ``(B,)`` factors that bring ``render(params)`` nearest to
            the signals as they were given. Otherwise ``None``.
    """

    index: Tensor
    distance: Tensor
    params: Tensor
    label: Tensor
    gain: Tensor | None = None


class Bank(nn.Module):
    """Templates of one or more manifolds, ordered by class.

    Get one from :func:`learn`, :func:`discretize`, :meth:`from_params` or :meth:`load`.

    Attributes:
        templates: ``(N, *signal_shape)`` normalized signals, as they were when the bank was made.
        params: ``(N, d)`` parameters. A class with fewer than ``d`` is padded with zeros.
        labels: ``(N,)`` positions in ``class_names``.
        offsets: ``(N,)`` distances of the templates from the points at their ``params``, or
            ``None`` if they are those points.
        norms: ``(N,)`` sizes that complex templates had as rendered, for ``Match.gain``.
        overrule: how many times nearer a projection on another class must be, for a refined match
            to leave the class of the nearest template. It is 1 unless ``learn`` chose it.
        class_names: the keys of a dict of manifolds, else ``"0"``, ``"1"`` and so on.
        manifolds: the manifold of each class, by position.
        history: how it was fitted.
        calibration: what its own signals were like, or ``None`` if it has seen none.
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
    overrule: float = 1.0
    calibration: outliers.Calibration | None = None
    _indexes: dict[int | None, TemplateIndex]
    _indexed: tuple[int, int] | None

    def __init__(self, contents: file.Contents) -> None:
        super().__init__()
        if not isinstance(contents, file.Contents):
            raise TypeError("get a Bank from discretize, Bank.from_params or Bank.load")
        self.class_names = tuple(contents.manifolds)
        self.manifolds = cast(Sequence[Manifold], nn.ModuleList(contents.manifolds.values()))
        self.history, self.metadata = contents.history, contents.metadata
        self.calibration, self.overrule = contents.calibration, contents.overrule
        for name in ("templates", "params", "labels", "offsets", "norms"):
            self.register_buffer(name, getattr(contents, name))
        self._take_stock()

    @classmethod
    def from_params(cls, manifolds: Manifolds, params: Any) -> Bank:
        """Wrap your own grid: ``(N, d)`` parameters, or a list or dict with some per manifold."""
        named = named_manifolds(manifolds)
        if isinstance(params, Mapping):
            by_name = {str(name): rows for name, rows in params.items()}
            if by_name.keys() != named.keys():
                raise ValueError(f"params has classes {list(by_name)}, but needs {list(named)}")
            params = [by_name[name] for name in named]
        elif isinstance(manifolds, Manifold) or getattr(params, "ndim", None) == 2:
            params = [params] * len(named)
        if len(params) != len(named):
            raise ValueError(f"params has {len(params)} entries for {len(named)} manifolds")
        first = next(iter(named.values()))
        with devices.no_grad_call(first.device):
            rows = [
                manifold.domain.check_inside(manifold.domain.check_params(own).detach())
                for manifold, own in zip(named.values(), params, strict=True)
            ]
            if not all(len(own) for own in rows):
                raise ValueError("params leaves a class without templates; give each at least one")
            counts, space = [len(own) for own in rows], model_of(first).space
            require_bank_fits(sum(counts), space.length, rows[0])
            width = max(own.shape[1] for own in rows)
            templates, norms = _rendered(list(map(model_of, named.values())), rows)
            contents = file.Contents(
                manifolds=named,
                templates=space.from_rows(templates),
                params=torch.cat([F.pad(own, (0, width - own.shape[1])) for own in rows]),
                labels=torch.cat(
                    [own.new_full((len(own),), i, dtype=torch.long) for i, own in enumerate(rows)]
                ),
                history=History("from_params"),
                metadata={},
                norms=norms,
            )
        return cls(contents)

    def save(self, path: PathLike) -> None:
        """Write one safetensors file. If writing fails, a file already at ``path`` stays whole."""
        named = dict(zip(self.class_names, self.manifolds, strict=True))
        fields = {name: getattr(self, name) for name in file.Contents._fields[1:]}
        file.write(file.Contents(named, **fields), path)

    @classmethod
    def load(
        cls,
        path: PathLike,
        manifolds: Manifolds | None = None,
        *,
        device: torch.device | str = "cpu",
    ) -> Bank:
        """Open a saved bank on ``device``.

        The file holds pattern and object manifolds. Pass any other kind back in as ``manifolds``
        to refine with it; matching works without. A dict may name only some of the classes.
        """
        with torch.inference_mode(False):
            return cls(file.read(path, manifolds, torch.device(device)))

    def __len__(self) -> int:
        return len(self.templates)

    def extra_repr(self) -> str:
        counts = dict(zip(self.class_names, self._counts, strict=True))
        return f"templates={counts}, method={self.history.method!r}"

    def match(self, signals: Any, refine: bool = False) -> Match:
        """The nearest template of each of ``(B, *signal_shape)`` signals, or of batches of them.

        With ``refine``, the signals are projected on the manifolds of their three nearest classes.
        ``label``, ``params`` and ``distance`` are then those of the nearest projection, and
        ``index`` is the nearest template of that class. The class of the nearest template is
        favoured by the factor ``overrule``.
        """
        if refine:
            return self._matched(signals, self._refined)
        found = self.topk(signals, 1)
        return Match(*(field[:, 0] for field in _fields(found)))

    def topk(self, signals: Any, k: int) -> Match:
        """The ``k`` nearest templates of each signal, nearest first."""
        if (k := require_count(k, "k")) > len(self):
            raise ValueError(f"k={k} is more than the {len(self)} templates of the bank")
        return self._matched(signals, lambda chunk: self._nearest(chunk, k))

    def predict(self, signals: Any, refine: bool = False) -> Tensor:
        """The ``(B,)`` class positions that ``match`` gives."""
        return self.match(signals, refine).label

    def doubtful(self, signals: Any) -> Tensor:
        """``(B,)`` booleans: whose class and pose should not be trusted.

        Such a signal lies much farther from the manifolds than the bank's own did, or its
        projection presses against a bound of the domain. This costs a refined match.
        """
        first = self._first()
        with devices.no_grad_call(first.device):
            chunks = SignalSource(first.space, signals).chunks()
            marks = (doubts(self, chunk.signals, self._refined(chunk)) for chunk in chunks)
            return chunking.concat_stream(far | pressed for far, pressed in marks)

    def calibrate(self, signals: Any) -> None:
        """Take these signals as the ordinary ones, which ``doubtful`` compares others with."""
        first, alone = self._first(), Ranks(None)
        with devices.no_grad_call(first.device):
            held = read_training([first], SignalSource(first.space, signals), alone, seed=0)
            calibrate(self, held.rows, alone)

    def forward(self, signals: Any) -> Tensor:
        """``(B, classes)`` scores: minus the distance to each class's nearest template.

        They are differentiable in the signals, and serve as logits once scaled.
        """
        first = self._first()
        with devices.public_call(first.device):
            rows = first.space.prepare(signals)
            templates, scores, metric = as_rows(self.templates), [], first.metric
            for label, span in enumerate(self._spans()):
                if torch.compiler.is_compiling():
                    index = nearest_template_op(
                        rows.detach(), templates[span], metric.mode, metric.is_complex
                    )
                else:
                    index = self._index(label).nearest(rows)[1]
                scores.append(-metric.distance(rows, templates[span][index]))
            return torch.stack(scores, dim=1)

    def _first(self) -> ManifoldModel:
        """The manifold that prepares queries. Another owner may have moved it."""
        ours = (self.templates.device, self.params.dtype)
        for manifold in self.manifolds:
            if (manifold.device, manifold.dtype) != ours:
                raise ValueError(
                    f"the bank is {ours[1]} on {ours[0]}, but a manifold that it shares has since "
                    f"become {manifold.dtype} on {manifold.device}; move the bank with .to()"
                )
        return model_of(self.manifolds[0])

    def _matched(self, signals: Any, search: Callable[[Chunk], Match]) -> Match:
        first = self._first()
        with devices.no_grad_call(first.device):
            chunks = SignalSource(first.space, signals).chunks()
            return Match(*chunking.concat_fields(_fields(search(chunk)) for chunk in chunks))

    def _nearest(self, chunk: Chunk, k: int) -> Match:
        space, raw = self._first().space, chunk.values
        squared, index = self._index().search_signals(space, raw, k, chunk.first)
        gain = None
        if self.norms is not None:
            parts = chunking.chunks(len(raw), k * space.length, space.device)
            points, norms = as_rows(self.templates), self.norms[index]
            gain = chunking.concat_stream(
                complex_gains(raw[p], points[index[p]], norms[p]) for p in parts
            )
        return Match(index, squared.sqrt(), self.params[index], self.labels[index], gain)

    def _refined(self, chunk: Chunk) -> Match:
        rows = self._first().space.to_rows(chunk.values, chunk.first)
        manifolds = [model_of(manifold) for manifold in self.manifolds]
        starts = [self._starts(label, manifold) for label, manifold in enumerate(manifolds)]
        found = [own.shortlist(rows) for own in starts]
        squared = torch.cat([own[:, :1] for own, _ in found], dim=1)
        spans = zip(found, self._spans(), strict=True)
        index = torch.cat([own[:, :1] + span.start for (_, own), span in spans], dim=1)
        params, ranks = self.params[index], squared.argsort(dim=1, stable=True).argsort(1)
        tried, tie = ranks < REFINED_CLASSES, _TIE * squared
        gains = None if self.norms is None else self.templates.new_zeros(squared.shape)
        for label, manifold in enumerate(manifolds):
            if len(chosen := tried[:, label].nonzero()[:, 0]):
                targets = rows[chosen]
                ends = starts[label].project(targets, chosen, *found[label])
                params[chosen, label, : len(manifold.domain)] = ends
                if gains is None:
                    points = manifold.points(ends)
                else:
                    points, norms = manifold.points_and_norms(ends)
                    raw = chunk.values.to(gains)[chosen]
                    gains[chosen, label] = complex_gains(raw, points, norms)
                squared[chosen, label] = manifold.metric.distance(targets, points).square()
        judged = squared + (self.overrule**2 - 1) * (ranks > 0) * (squared + tie)
        winner = judged.masked_fill(~tried, torch.inf).argmin(1)
        won = (torch.arange(len(rows), device=rows.device), winner)
        gain = None if gains is None else gains[won]
        return Match(index[won], squared[won].sqrt(), params[won], winner, gain)

    def _starts(self, label: int, manifold: ManifoldModel) -> TemplateStarts:
        params = self.params[self._spans()[label], : len(manifold.domain)]
        return TemplateStarts(manifold, self._index(label), params, self.offsets is None)

    def _spans(self) -> list[slice]:
        ends = itertools.accumulate(self._counts)
        return [slice(end - count, end) for count, end in zip(self._counts, ends, strict=True)]

    def _index(self, label: int | None = None) -> TemplateIndex:
        """The search index of one class or of all, rebuilt if the templates have changed."""
        templates = self.templates
        state = (templates.data_ptr(), 0 if templates.is_inference() else templates._version)
        if state != self._indexed:
            self._indexes, self._indexed = {}, state
        key = label if len(self._counts) > 1 else None
        if key not in self._indexes:
            with devices.no_grad_call(templates.device):
                span = slice(None) if key is None else self._spans()[key]
                self._indexes[key] = build_index(self._first(), as_rows(templates)[span])
        return self._indexes[key]

    def _take_stock(self) -> None:
        self._counts: list[int] = self.labels.cpu().bincount().tolist()
        self._indexes, self._indexed = {}, None

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Bank:
        self._indexes = {}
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

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._take_stock()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name in ("offsets", "norms"):  # older pickles have none
            self._buffers.setdefault(name, None)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_indexes": {}, "_indexed": None}


def calibrate(bank: Bank, rows: Tensor, ranks: Ranks) -> None:
    """Take prepared rows as the bank's ordinary signals, with each rank giving its own."""
    manifolds = [model_of(manifold) for manifold in bank.manifolds]
    bank.calibration = calibration_of(rows, manifolds, bank.templates, bank, ranks)


def doubts(bank: Bank, signals: Tensor, refined: Match) -> tuple[Tensor, Tensor]:
    """Which signals lie far from a bank's own, and which of their poses press against a bound."""
    first = model_of(bank.manifolds[0])
    rows = first.space.prepare(signals)
    far = outliers.lie_far(rows, refined.distance, bank.calibration, first, bank.templates)
    if bank.overrule != 1 and len(own := far.nonzero()[:, 0]):
        # A signal is no stranger if any manifold explains it, even one that did not win.
        impartial = copy.copy(bank)
        impartial.overrule = 1
        nearest = impartial.match(first.space.from_rows(rows[own]), refine=True).distance
        far[own] = outliers.lie_far(rows[own], nearest, bank.calibration, first, bank.templates)
    pressed = torch.zeros_like(far)
    for label, domain in enumerate(manifold.domain for manifold in bank.manifolds):
        pressed |= (refined.label == label) & domain.on_boundary(refined.params[:, : len(domain)])
    return far, pressed


def projected(bank: Bank, label: int, manifold: ManifoldModel, rows: Tensor) -> Tensor:
    """The parameters of prepared rows on one class's manifold, as a refined match finds them."""
    starts = bank._starts(label, manifold)  # noqa: SLF001
    return starts.project(rows, slice(None), *starts.shortlist(rows))


def class_params(bank: Bank) -> list[Tensor]:
    """Each class's ``(N_m, d_m)`` parameters, without the padding."""
    parts = bank.params.split(bank.labels.cpu().bincount().tolist())
    return [own[:, : len(m.domain)] for own, m in zip(parts, bank.manifolds, strict=True)]


def _rendered(manifolds: list[ManifoldModel], params: list[Tensor]) -> tuple[Tensor, Tensor | None]:
    """All the classes' templates as rows, with their norms if they are complex."""
    counts, norms = [len(own) for own in params], []
    # Filled in place, since joining parts would take twice the bank's memory.
    templates = params[0].new_empty(sum(counts), manifolds[0].length)
    for manifold, own, out in zip(manifolds, params, templates.split(counts), strict=True):
        for part in manifold.chunks(len(own)):
            if manifold.metric.is_complex:
                out[part], norm = manifold.points_and_norms(own[part])
                norms.append(norm)
            else:
                out[part] = manifold.differentiable_points(own[part])
    return templates, torch.cat(norms) if norms else None


def _fields(match: Match) -> list[Tensor]:
    return [field for field in vars(match).values() if field is not None]
