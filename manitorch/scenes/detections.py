"""What a search of a scene gives back."""

from dataclasses import dataclass

import torch
from torch import Tensor

from manitorch.geometry.warps import Similarity, transform_points
from manitorch.scenes.poses import SHIFTS, make_poses


@dataclass(frozen=True)
class Detections:
    """The instances in a scene, best first. Each field has a row for each of the ``N``.

    Attributes:
        x, y: where the pattern's centre lies. The scene's pixel centres are whole numbers.
        angle: in radians, counter-clockwise as displayed.
        scale: the instance's size over the pattern's. Under tilt, that is along the tilt's axis.
        score: the zero-mean normalized correlation at full resolution, or that of the edges.
        label: positions in ``locator.class_names``.
        width, height: of the pattern times ``scale``, in the scene's pixels.
        homography: ``(N, 3, 3)``, from the pattern's pixels to the scene's, as in OpenCV's
            ``warpPerspective``. The last entry is 1.
        covariance: ``(N, 4, 4)``, of the errors of x, y, angle and scale that noise causes. It is
            estimated from each instance's residual. A fixed parameter has zeros, and one that the
            pattern cannot determine, such as a ring's angle, has a large variance.
    """

    x: Tensor
    y: Tensor
    angle: Tensor
    scale: Tensor
    score: Tensor
    label: Tensor
    width: Tensor
    height: Tensor
    homography: Tensor | None = None
    covariance: Tensor | None = None

    def __len__(self) -> int:
        return len(self.x)

    @property
    def corners(self) -> Tensor:
        """``(N, 4, 2)`` x and y of each box, clockwise from the pattern's top left."""
        x, y = self.width / 2, self.height / 2
        corners = torch.stack([-x, x, x, -x, -y, -y, y, y], dim=1).view(-1, 2, 4)
        if self.homography is not None:
            pixels = (corners - corners[..., :1]) / self.scale[:, None, None] - 0.5
            return transform_points(self.homography, pixels).mT
        warp = Similarity(("angle", *SHIFTS)).to(x)
        poses = make_poses(warp, angle=self.angle, shift_x=self.x, shift_y=self.y)
        return warp.transform(warp.matrices(poses), corners).mT
