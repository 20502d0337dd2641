"""What a bank needs once an optimizer may move its templates."""

import copy
from collections.abc import Sequence

from torch import Tensor, nn

from manitorch.bank.matcher import Matcher
from manitorch.bank.records import PlaceholderManifold
from manitorch.core import chunking, devices
from manitorch.manifolds.base import Manifold, model_of


def require_trainable(templates: Tensor, manifolds: Sequence[Manifold]) -> None:
    """Refuse a bank whose other contents could not follow its templates."""
    if templates.is_complex():
        raise TypeError("a complex bank cannot be trained, since its gains need rendered templates")
    if any(isinstance(manifold, PlaceholderManifold) for manifold in manifolds):
        raise ValueError(
            "training needs the bank's manifolds, which its file could not hold; pass yours back "
            "in with Bank.load(path, manifolds)"
        )


def without_unused_parameters(manifolds: Sequence[Manifold]) -> list[Manifold]:
    """The manifolds, or copies in which every parameter takes part in a bank's scores.

    Those use only the features of the first class, so all classes share them. Any other parameter
    becomes a buffer, since ``DistributedDataParallel`` would wait for its gradient.
    """
    features = [model_of(manifold).metric.features for manifold in manifolds]
    shared = features[0]
    function = None if shared is None else shared.function
    used = set() if shared is None else set(shared.parameters())
    results = []
    for manifold, own in zip(manifolds, features, strict=True):
        has_other_features = own is not None and own.function is not function
        if has_other_features or not used.issuperset(manifold.parameters()):
            manifold = copy.deepcopy(manifold, {} if own is None else {id(own.function): function})
            _turn_into_buffers(manifold, used)
        results.append(manifold)
    return results


def measure_offsets(matcher: Matcher) -> Tensor:
    """The distance of each template from the manifold's point at its parameters."""
    offsets = []
    with devices.no_grad_call(matcher.model.device):
        for model, rows in zip(matcher.models(), matcher.class_rows, strict=True):
            templates = matcher.templates[rows]
            params = matcher.bank.params[rows, : len(model.domain)]
            for part in model.chunks(len(params)):
                offsets.append((templates[part] - model.points(params[part])).norm(dim=1))
    return chunking.concat(offsets)


def _turn_into_buffers(manifold: Manifold, exceptions: set[nn.Parameter]) -> None:
    for module in manifold.modules():
        for name, parameter in list(module.named_parameters(recurse=False, remove_duplicate=False)):
            if parameter not in exceptions:
                delattr(module, name)
                module.register_buffer(name, parameter.detach())
