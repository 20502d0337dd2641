"""An error suggests only what its caller can do."""

import pytest
import torch

import manitorch as mt
from manitorch.core import limits
from tests.helpers import blob, circle, line, randn


def test_learn_states_its_own_size_limit():
    with pytest.raises(ValueError, match=r"16,385 templates .* limit of 16,384 .*; lower size$"):
        mt.learn([line(0), line(1)], 16_385, signals=randn(4, 2))


def test_a_tolerance_fit_over_the_limit_names_its_own_arguments(monkeypatch):
    monkeypatch.setattr(limits, "MAX_TEMPLATES", 4)
    with pytest.raises(ValueError, match=r"; raise the tolerance or lower max_size$"):
        mt.discretize(circle(), tolerance=0.3, max_iterations=1)


def test_a_complex_pattern_is_not_sent_to_a_view_that_would_be_read_as_channels():
    with pytest.raises(TypeError, match=r"; pass its magnitude or its real part$"):
        mt.PatternManifold(blob().to(torch.complex64))
