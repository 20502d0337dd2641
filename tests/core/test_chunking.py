import pytest
import torch

from manitorch.core import chunking
from tests.helpers import randn


@pytest.mark.parametrize("sizes", [[0], [7], [7, 0], [0, 3, 4], [1] * 7, [1, 5, 1]])
def test_a_stream_of_parts_gives_their_concatenation(sizes):
    whole = randn(sum(sizes), 3)
    parts = [part.clone() for part in whole.split(sizes)]
    assert torch.equal(chunking.concat_stream(iter(parts)), whole)
    assert torch.equal(torch.cat(parts), whole)
