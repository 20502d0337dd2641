"""Reading HEIC files with pillow-heif, which is optional."""

import importlib
from pathlib import Path

import numpy as np

from manitorch.core.limits import require_image_fits
from manitorch.io.decoded_image import DecodedImage, convert_interleaved


class HeifFrames:
    """An open file, whose frames are read by their index. The primary image comes first."""

    def __init__(self, path: Path) -> None:
        pillow_heif = importlib.import_module("pillow_heif")
        file = pillow_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
        self._images = sorted(file, key=lambda image: not image.info["primary"])

    def __len__(self) -> int:
        return len(self._images)

    def close(self) -> None:
        self._images.clear()

    def read(self, index: int) -> DecodedImage:
        image = self._images[index]
        width, height = image.size
        require_image_fits(height, width)
        pixels = np.atleast_3d(np.asarray(image))  # libheif has applied the orientation
        full_scale = 2 ** image.info["bit_depth"] - 1
        return convert_interleaved(pixels, full_scale, image.premultiplied_alpha)
