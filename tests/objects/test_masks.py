import numpy as np
import pytest
import torch
from scipy import ndimage

from manitorch.objects.inputs import check_masks

ROWS, COLUMNS = np.mgrid[:60, :80]
DISC = np.hypot(ROWS - 30, COLUMNS - 25) < 18
SOFT = ndimage.gaussian_filter(DISC.astype(float), 2)
IMAGE = torch.zeros(3, 60, 80)


@pytest.mark.parametrize(
    "mask",
    [SOFT, 255 * SOFT, (65535 * SOFT).astype(np.uint16), 30 * (SOFT - 0.5) + 0.5],
    ids=["probabilities", "0 to 255", "16 bits", "logits"],
)
def test_a_soft_border_is_cut_in_the_middle(mask):
    np.testing.assert_array_equal(check_masks(mask[None], IMAGE)[0], SOFT > 0.5)


def test_each_mask_has_its_own_scale():
    masks = check_masks(np.stack([DISC, 7 * DISC, 255 * DISC]).astype(np.uint8), IMAGE)
    np.testing.assert_array_equal(masks, [DISC] * 3)


def test_a_map_of_several_objects_is_noted():
    numbered = DISC + 2 * (np.hypot(ROWS - 30, COLUMNS - 60) < 9)
    with pytest.warns(UserWarning, match=r"masks\[1\] has regions of several values"):
        check_masks(np.stack([DISC, numbered]), IMAGE)


def test_a_mask_of_the_background_is_noted():
    with pytest.warns(UserWarning, match=r"masks\[1\] covers most of the image's border"):
        check_masks(np.stack([DISC, ~DISC]), IMAGE)
