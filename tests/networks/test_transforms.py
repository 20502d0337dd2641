"""Each transform of torch gives what the eager call does."""

import pytest
import torch
from torch import nn

import manitorch as mt
from tests.helpers import (
    PLACE,
    PROJECTIVE,
    assert_close,
    blob,
    chirp,
    network,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
    waves,
)

pytestmark = pytest.mark.filterwarnings("error:There is a performance drop")

MASK = torch.arange(24, device="cpu")[:, None] > 2
MANIFOLDS = {
    "pattern": pattern_manifold,
    "projective": lambda: pattern_manifold(
        **PROJECTIVE, center="mass", normalize="zncc", mask=MASK
    ),
    "edges": lambda: pattern_manifold(features="edges", mask=MASK),
    "network": lambda: pattern_manifold(features=network()),
    "parameter": lambda: placed(mt.PatternManifold(nn.Parameter(blob()), normalize="none")),
    "object": object_manifold,
    "rotations": lambda: object_manifold(rotations=mt.Rotations(), color=True, camera_distance=3),
    "function": chirp,
    "complex": waves,
}


class Call(nn.Module):
    """A function of a module, as a module."""

    def __init__(self, module, function):
        super().__init__()
        self.module, self.function = module, function

    def forward(self, *inputs):
        return self.function(self.module, *inputs)


def render(manifold, params):
    signals = manifold(params)
    return torch.view_as_real(signals) if signals.is_complex() else signals


def match(bank, signals):
    nearest = bank.match(signals).params + bank.predict(signals)[:, None]
    return torch.cat([nearest, bank.topk(signals, 2).distance], dim=1)


def case(call, kind):
    """A module that was never called, and a batch of inputs for it."""
    make = MANIFOLDS[kind]
    params, signals = noisy(make(), 4)
    if call == "render":
        return Call(make(), render), (params,)
    if call == "align":
        images = placed(randn(4, 3, 30, 36))
        return Call(make(), lambda manifold, p, x: manifold.align(x, p)), (params, images)
    if call == "canonicalizer":
        return mt.Canonicalizer(make(), steps=2), (signals.detach(),)
    bank = mt.discretize([make(), make()], 12, method="random")
    modules = {
        "bank": lambda: bank,
        "trainable": bank.trainable,
        "match": lambda: Call(bank, match),
    }
    return modules[call](), (signals.detach(),)


def cases(fast, slow):
    pairs = [(name, ()) for name in fast.split()] + [
        (name, pytest.mark.slow) for name in slow.split()
    ]
    return pytest.mark.parametrize(
        ("call", "kind"), [pytest.param(*name.split("-"), marks=marks) for name, marks in pairs]
    )


def assert_alike(found, expected):
    assert_close(found, expected, 2e-3 * float(expected.detach().abs().max()))


def loss(outputs):
    weights = torch.arange(outputs.numel(), device=outputs.device).mul(0.7).cos()
    return (outputs.flatten() * weights).sum()


def eager_gradient(module, first, *others):
    leaf = first.clone().requires_grad_()
    return torch.autograd.grad(loss(module(leaf, *others)), leaf)[0]


@pytest.fixture(autouse=True)
def _real_device():
    if PLACE["device"].type == "sim":
        pytest.skip("torch cannot transform the simulated device's tensors")


@cases(
    "render-pattern render-projective render-edges render-object render-rotations render-function "
    "render-complex align-projective bank-pattern bank-projective bank-edges bank-complex "
    "trainable-network canonicalizer-pattern canonicalizer-parameter",
    "canonicalizer-projective canonicalizer-edges canonicalizer-network",
)
def test_torch_func(call, kind):
    module, (first, *others) = case(call, kind)
    mapped = torch.vmap(lambda *one: module(*(value[None] for value in one))[0])(first, *others)
    assert_alike(mapped, module(first, *others))
    gradient = eager_gradient(module, first, *others)
    assert_alike(torch.func.grad(lambda x: loss(module(x, *others)))(first), gradient)

    directions = placed(randn(3, *first.shape))

    def along(amounts):
        step = torch.tensordot(amounts, directions, 1)
        return loss(module(first + step, *others)).expand(2)

    expected = (directions * gradient.real).flatten(1).sum(1).expand(2, -1)
    for jacobian in (torch.func.jacrev, torch.func.jacfwd):
        assert_alike(jacobian(along)(placed(torch.zeros(3))), expected)


def test_gradients_for_each_sample_reach_templates_features_and_the_pattern():
    manifold = placed(mt.PatternManifold(nn.Parameter(blob()), features=network()))
    bank = mt.discretize([manifold, manifold], 6, method="random").trainable()
    model = nn.Sequential(mt.Canonicalizer(manifold, steps=2), bank)
    signals = noisy(manifold, 2)[1].detach()
    weights = dict(model.named_parameters())

    def score(weights, signal):
        return torch.func.functional_call(model, weights, (signal[None],))[0, 0]

    gradients = torch.vmap(torch.func.grad(score), in_dims=(None, 0))(weights, signals)
    expected = torch.autograd.grad(model(signals)[1, 0], list(weights.values()))
    assert {"0.manifold.pattern", "1.templates"} < weights.keys()
    for name, gradient in zip(weights, expected, strict=True):
        assert gradient.any()
        assert_alike(gradients[name][1], gradient)


def test_matches_under_vmap():
    module, (signals,) = case("match", "pattern")
    assert_close(torch.vmap(module)(signals.unflatten(0, (2, 2))).flatten(0, 1), module(signals))


@cases(
    "align-pattern",
    "render-pattern render-edges render-object render-function render-complex bank-pattern "
    "bank-complex trainable-network match-pattern canonicalizer-pattern canonicalizer-parameter",
)
def test_compile_to_one_graph(call, kind):
    torch.compiler.reset()
    module, inputs = case(call, kind)
    compiled = torch.compile(module, backend="aot_eager", fullgraph=True)
    assert_alike(compiled(*inputs), module(*inputs))
    if call != "match":
        assert_alike(eager_gradient(compiled, *inputs), eager_gradient(module, *inputs))


def export(module, inputs):
    shapes, batch = torch.export.ShapesCollection(), torch.export.Dim("batch")
    for value in inputs:
        shapes[value] = {0: batch}
    return torch.export.export(module.eval(), inputs, dynamic_shapes=shapes)


def other_batches(inputs):
    return [[value[1:2] for value in inputs], [torch.cat([value, value[:3]]) for value in inputs]]


@cases(
    "bank-pattern",
    "render-projective render-edges render-object render-function render-complex align-projective "
    "bank-complex match-pattern canonicalizer-network",
)
def test_export_with_a_dynamic_batch(call, kind):
    module, inputs = case(call, kind)
    program = export(module, inputs).module()
    for batch in other_batches(inputs):
        assert_alike(program(*batch), module(*batch))


@cases("", "bank-projective bank-edges trainable-network match-pattern canonicalizer-pattern")
def test_onnx_files_run_in_onnxruntime(call, kind, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    if PLACE["dtype"] != torch.float32:
        pytest.skip("onnxruntime lacks several operators in float64")
    module, inputs = case(call, kind)
    torch.onnx.export(export(module, inputs), f=tmp_path / "model.onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "model.onnx")
    for (signals,) in other_batches(inputs):
        (found,) = session.run(None, {session.get_inputs()[0].name: signals.cpu().numpy()})
        assert_alike(found, module(signals))


@cases("", "render-object bank-complex")
def test_what_onnx_lacks_is_named(call, kind):
    pytest.importorskip("onnxruntime")
    module, inputs = case(call, kind)
    with pytest.raises(RuntimeError, match="ONNX has no"):
        torch.onnx.export(module.eval(), inputs, verbose=False)


@pytest.mark.slow
def test_an_exported_canonicalizer_never_starts_from_stale_templates():
    edited, (signals,) = case("canonicalizer", "pattern")
    loaded = case("canonicalizer", "pattern")[0]
    edited.manifold.pattern.copy_(blob().flip(0, 1))
    loaded.load_state_dict(edited.state_dict())
    with pytest.raises(RuntimeError, match="the pattern has changed"):
        export(edited, (signals,)).module()(signals)
    assert_alike(export(loaded, (signals,)).module()(signals), edited(signals))


def test_a_traced_search_is_exact_beside_a_large_mean_and_a_blank_template():
    bright = placed(mt.FunctionManifold(lambda p: 300 + chirp().render(p), chirp().domain))
    fading = placed(
        mt.FunctionManifold(lambda p: p * blob().to(p)[12], mt.Domain({"gain": (0, 1)}))
    )
    for bank in (
        mt.discretize(bright, 200, method="random"),
        mt.Bank.from_params(fading, [[0], [1]]),
    ):
        signals = torch.cat([noisy(bank.manifolds[0], 30, 1e-5)[1], -bank.templates[-1:]])
        assert_close(torch.vmap(bank)(signals[None])[0], bank(signals), 1e-6)


def test_the_operator_in_programs_exported_by_earlier_releases_still_runs():
    templates = placed(torch.eye(3))
    found = torch.ops.manitorch.nearest_template(templates[[2, 0]], templates, "l2", False)
    assert found.tolist() == [2, 0]


def test_nan_is_not_hidden_where_input_cannot_be_checked():
    for call in ("bank", "canonicalizer"):
        module, (signals,) = case(call, "pattern")
        signals[1, 12, 12] = torch.nan
        has_nan = torch.vmap(module)(signals[None])[0].isnan().flatten(1).any(1)
        assert has_nan.tolist() == [False, True, False, False]


def test_calls_that_branch_on_data_say_so():
    bank, (signals,) = case("bank", "pattern")
    calls = [
        lambda bank, x: mt.project(bank.manifolds[0], x).params,
        lambda bank, x: bank.match(x, refine=True).params,
        lambda bank, x: bank.doubtful(x),
    ]
    for call in calls:
        with pytest.raises(RuntimeError, match=r"cannot run under torch\.func or be exported"):
            torch.vmap(Call(bank, call))(signals[None])
    with pytest.raises(RuntimeError, match="use Canonicalizer"):
        export(Call(bank, calls[0]), (signals,))


def test_compile_leaves_its_graph_for_such_calls():
    torch.compiler.reset()
    bank, (signals,) = case("trainable", "pattern")

    def poses(signals):
        projected = mt.project(bank.manifolds[0], signals, differentiable=True).params
        return 2 * projected + bank.match(signals, refine=True).params

    compiled = torch.compile(poses, backend="aot_eager")
    assert_alike(compiled(signals), poses(signals))
    assert_alike(eager_gradient(compiled, signals), eager_gradient(poses, signals))
