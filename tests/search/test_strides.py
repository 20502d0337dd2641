"""Every fast path gives the same answers for any memory layout, on any processor.

oneDNN's products are replaced by ones that apply its rule for strides, and are always taken.
"""

import collections

import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.bank import matcher_of
from manitorch.core import matmul
from manitorch.search import bound_selection
from tests.helpers import (
    PLACE,
    array,
    assert_close,
    brute_force,
    chirp,
    noisy,
    pattern_manifold,
    randn,
)

LAYOUTS = {
    "one row of an array": lambda x: x[0].numpy()[None],
    "one row, any stride": lambda x: (
        x[0].clone().as_strided((1, *x.shape[1:]), (3, *x.stride()[1:]))
    ),
    "repeated": lambda x: x[:1].expand(5, *x.shape[1:]),
    "batch innermost": lambda x: np.asfortranarray(x.numpy()),
    "every other value": lambda x: torch.stack([x, x + 1], dim=-1)[..., 0],
    "every other row": lambda x: x[::2],
    "reversed": lambda x: x.numpy()[::-1],
}


def require_leading_dimension(matrix):
    """oneDNN refuses other strides, and torch then returns uninitialized memory."""
    (rows, columns), (down, across) = matrix.shape, matrix.stride()
    assert down >= columns if across == 1 else (down == 1 and across >= rows), matrix.stride()


@pytest.fixture
def products(monkeypatch):
    """How often each stand-in was called."""
    calls = collections.Counter()

    def integer(left, right):
        require_leading_dimension(left), require_leading_dimension(right)
        calls["8-bit"] += 1
        return (left.double() @ right.double()).int()

    def linear(left, right, *_):
        require_leading_dimension(left), require_leading_dimension(right)
        calls["oneDNN"] += 1
        return left @ right.T

    monkeypatch.setitem(PLACE, "device", torch.device("cpu"))
    monkeypatch.setitem(PLACE, "dtype", torch.float32)
    monkeypatch.setattr(torch, "_int_mm", integer)
    monkeypatch.setattr(torch.ops.mkldnn, "_linear_pointwise", linear, raising=False)
    monkeypatch.setattr(matmul, "_MIN_ONEDNN_PRODUCT", 0)
    monkeypatch.setattr(bound_selection, "_MIN_DEVICE_PRODUCT", 1)
    return calls


def assert_exact(bank, queries):
    distances = brute_force(bank.manifolds[0].prepare(array(queries)), bank.templates)
    assert_close(bank.match(queries).distance, distances.min(1))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize(
    ("bound", "size", "normalize"),
    [("dense", 64, "l2"), ("8-bit", 64, "l2"), ("8-bit", 64, "zncc"), ("rank", 3000, "l2")],
)
def test_each_bound_matches_exactly(layout, bound, size, normalize, products, monkeypatch):
    monkeypatch.setattr(matmul, "_has_vnni", lambda: bound == "8-bit")
    manifold = chirp(normalize=normalize)
    bank, signals = mt.discretize(manifold, size, method="random"), noisy(manifold, 1200)[1]
    bank.match(signals)
    products.clear()
    assert_exact(bank, LAYOUTS[layout](signals[:12]))
    assert products["8-bit" if bound == "8-bit" else "oneDNN"]
    assert matcher_of(bank).index()._selector.selected[1].name.startswith(bound)


def test_signals_of_one_value_match_exactly(products, monkeypatch):
    monkeypatch.setattr(matmul, "_has_vnni", lambda: True)
    ruler = mt.FunctionManifold(lambda p: p, mt.Domain({"x": (-3, 3)}), normalize="none")
    assert_exact(mt.discretize(ruler, 2**14, method="grid"), randn(300, 1))


@pytest.mark.usefixtures("products")
@pytest.mark.parametrize("product", [matmul.products, matmul.integer_products])
def test_a_product_mends_the_stride_of_a_single_row(product):
    dtype = torch.float32 if product is matmul.products else torch.int8
    row = torch.arange(5, dtype=dtype).as_strided((1, 5), (0, 1))
    assert product(row, row).tolist() == [[30]]


def test_the_real_integer_product_takes_any_stride():
    left, right = ((randn(n, 512, seed=n) * 30).to(torch.int8) for n in (1, 64))
    found = matmul.integer_products(left.as_strided((1, 512), (0, 1)), right)
    assert torch.equal(found.double(), left.double() @ right.double().T)


@pytest.mark.usefixtures("implementation")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_normalizing_warping_and_descending_take_any_layout(layout):
    manifold, lay = pattern_manifold(), LAYOUTS[layout]
    params, signals = (part.cpu().float() for part in noisy(manifold, 6))

    def results(params, signals):
        local = mt.project(manifold, signals, init=params)
        bank = mt.Bank.from_params(manifold, params)
        return manifold.prepare(signals), bank.templates, bank(signals), local.params, local.signals

    plain = [array(lay(part)).astype(np.float32, order="C") for part in (params, signals)]
    for found, expected in zip(results(lay(params), lay(signals)), results(*plain), strict=True):
        assert_close(found, expected, 1e-3)
