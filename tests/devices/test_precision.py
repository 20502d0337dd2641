"""Products that round their operands, as under TF32 or bfloat16, change no result."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import manitorch as mt
from manitorch.core import matmul
from tests.helpers import PLACE, assert_close, brute_force, noisy, pattern_manifold, randn

pytestmark = pytest.mark.usefixtures("implementation")
PRODUCTS = ("mm", "bmm", "addmm", "baddbmm", "mv", "matmul", "convolution", "_linear_pointwise")


class RoundedProducts(TorchDispatchMode):
    """Keeps so many ``bits`` of the mantissa of each float32 operand."""

    def __init__(self, bits):
        super().__init__()
        self.cut = 23 - bits

    def rounded(self, item):
        if not isinstance(item, torch.Tensor) or item.dtype != torch.float32:
            return item
        bits = item.contiguous().view(torch.int32) + (1 << self.cut - 1)
        return (bits >> self.cut << self.cut).view(torch.float32)

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if operation.overloadpacket.__name__ in PRODUCTS:
            args = [self.rounded(item) for item in args]
        return operation(*args, **(kwargs or {}))


@pytest.fixture(autouse=True)
def in_float32(monkeypatch):
    monkeypatch.setitem(PLACE, "dtype", torch.float32)


@pytest.fixture
def tf32():
    precision = torch.get_float32_matmul_precision()
    torch.set_float32_matmul_precision("high")
    yield RoundedProducts(10)
    torch.set_float32_matmul_precision(precision)


@pytest.mark.parametrize("options", [{}, {"scale": (0.6, 1.2), "center": "mass"}], ids=str)
def test_tf32_moves_no_pixel_and_exact_queries_still_refine_to_zero(options, tf32):
    manifold = pattern_manifold(shift_y=None, **options)
    params, signals = noisy(manifold, 20, noise=0)
    jacobian = manifold.jacobian(params)
    with tf32:
        assert torch.equal(manifold(params), signals)
        assert torch.equal(manifold.jacobian(params), jacobian)
        manifold.check()
        found = mt.discretize(manifold, 8, method="random").match(signals, refine=True)
    assert found.distance.max() < 2e-5


@pytest.mark.parametrize("variable", ["DNNL_DEFAULT_FPMATH_MODE", "ONEDNN_DEFAULT_FPMATH_MODE"])
@pytest.mark.parametrize(("mode", "bits"), [("BF16", 7), ("any", 7), ("f16", 10), ("TF32", 10)])
def test_matches_stay_exact_under_onednns_own_setting(variable, mode, bits, monkeypatch):
    if PLACE["device"].type == "cuda":
        pytest.skip("oneDNN does not run on CUDA")
    monkeypatch.setenv(variable, mode)
    # Crowds of near duplicates, which rounded products put in the wrong order.
    manifold = pattern_manifold()
    params = noisy(manifold, 4)[0].cpu().repeat(50, 1) * 0.9 + 1e-3 * randn(200, 3)
    bank = mt.Bank.from_params(manifold, params)
    queries = manifold(params + 1e-3 * randn(200, 3, seed=1))
    with RoundedProducts(bits):
        found = bank.match(queries)
    assert_close(found.distance, brute_force(queries, bank.templates).min(1), 1e-6)


def test_cudas_own_tf32_switches_are_read(monkeypatch):
    for variable in ("NVIDIA_TF32_OVERRIDE", "TORCH_ALLOW_TF32_CUBLAS_OVERRIDE"):
        monkeypatch.setenv(variable, "0")
    assert matmul._modes_in_environment(cuda=True) == []
    monkeypatch.setenv("NVIDIA_TF32_OVERRIDE", "1")
    assert matmul._modes_in_environment(cuda=True) == ["tf32"]
