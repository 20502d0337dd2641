"""Parameters from matrices, and motions in the pattern's frame, against the matrices themselves."""

import math

import numpy as np
import pytest
import torch

from manitorch.geometry.warps import Projective, Similarity
from manitorch.kernels.matrices import fill_jets, fill_local_jacobian, warp_table
from tests.helpers import assert_close

NAMES = sorted([*Similarity.generators, "aspect", "shear", "perspective_x", "perspective_y"])


@pytest.mark.parametrize("warp", [Similarity(["scale", "shift_y", "shift_x"]), Projective(NAMES)])
def test_a_step_is_a_small_warp_of_the_pattern_before_the_pose(warp):
    warp = warp.double()
    offsets, step = torch.from_numpy(
        np.random.default_rng(0).uniform(-0.3, 0.3, (2, 1, len(warp.names)))
    )
    params = warp.identity + offsets
    jets = warp.jets(params)
    jacobian = warp.local_jacobians(jets)[0]
    composed = jets[:, 0] @ warp.matrices(warp.identity + 1e-4 * step @ jacobian)
    expected = warp.matrices(params + 1e-4 * step)
    assert_close(composed / composed[:, 2, 2], expected / expected[:, 2, 2], 1e-8)

    kernel_jets, kernel_jacobian = np.empty(jets[0].shape), np.empty(jacobian.shape)
    fill_jets(warp_table(warp), params[0].numpy(), kernel_jets)
    fill_local_jacobian(warp_table(warp), kernel_jets, kernel_jacobian)
    assert_close(kernel_jets, jets[0], 1e-12)
    assert_close(kernel_jacobian, jacobian, 1e-12)


def test_params_of_undoes_matrices_with_the_angle_nearest_the_given_one():
    warp = Similarity(["shift_y", "angle", "scale", "shift_x"])
    params = torch.tensor([[3, 4.5, 0.7, -8], [-1, 1.2, 2, 5]])
    assert_close(warp.params_of(warp.matrices(params), params.mean(0)), params, 1e-5)
    assert_close(warp.params_of(warp.matrices(params), warp.identity)[0, 1], 4.5 - math.tau, 1e-5)


@pytest.mark.parametrize("names", [NAMES, ["shear", "angle"], ["perspective_y", "shift_x"]])
def test_params_of_undoes_homographies_of_any_magnitude(names):
    warp = Projective(names, half_size=(16, 32)).double()
    offsets = np.random.default_rng(0).uniform(-0.4, 0.4, (5, len(names)))
    params = warp.identity + torch.from_numpy(offsets)
    assert_close(warp.params_of(-3 * warp.matrices(params), warp.identity), params, 1e-12)
