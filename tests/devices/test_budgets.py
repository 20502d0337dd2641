"""Each public call stays within its launches and host syncs on the simulated device."""

import pytest
import torch

from tests.helpers import PLACE, ROOT

if not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"):
    pytest.skip("the simulated device needs a later torch", allow_module_level=True)

from benchmarks.launches import CASES, Case, estimating, finding

NAMES = [
    pytest.param(name, marks=pytest.mark.slow if case.launches > 1000 else ())
    for name, case in CASES.items()
]


@pytest.mark.parametrize("name", NAMES)
def test_the_call_is_within_its_budget(name, monkeypatch):
    monkeypatch.setitem(PLACE, "dtype", torch.float32)
    case = CASES[name]
    launches, syncs = case.counted()
    assert 0 < launches <= case.launches
    assert 0 < syncs <= case.syncs


@pytest.mark.slow
def test_finding_costs_the_same_for_any_number_of_instances():
    one, many = (Case(finding(instances), 0, 0, (0.01,)) for instances in (1, 12))
    assert len(many.ready(0.01)()) > len(one.ready(0.01)()) + 5
    assert many.counted() == one.counted()


@pytest.mark.slow
def test_all_objects_of_a_photograph_share_their_launches():
    two, four = (Case(estimating(copies), 0, 0, (0,)).counted()[0] for copies in (1, 2))
    assert four < 1.3 * two


def test_the_manual_gives_these_budgets():
    page = (ROOT / "docs" / "scaling.md").read_text("utf-8").splitlines()
    rows = {cells[1]: cells[-2] for line in page if len(cells := f" {line} ".split(" | ")) > 3}
    expected = {name: f"{case.launches:,} / {case.syncs:,}" for name, case in CASES.items()}
    assert {name: rows.get(name) for name in CASES} == expected
