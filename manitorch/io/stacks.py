"""A time series in image files, read lazily in its stored values, and written as one TIFF."""

import contextlib
import math
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from numpy import ndarray

from manitorch.io.decode import naming_decode_errors, open_frames, warn_if_colours_may_be_frames
from manitorch.io.decoded_image import DecodedImage
from manitorch.io.formats import identify
from manitorch.io.logs import silence_logger

_MAX_CLASSIC_BYTES = 2**32 - 2**25  # beyond this a TIFF needs 64-bit offsets
_PAGE_HEADER_BYTES = 512  # at most
_CALIBRATION = ("unit", "finterval", "fps", "tunit", "mode")  # what is kept of ImageJ's metadata


class FileStack:
    """A lazy ``(T, C, H, W)`` array of the time points in some files. Close it after use.

    The channels are red, green and blue, or those of a hyperstack, or a single grey one. A lone
    file that is marked as channels only is read as time points, unless it ``may_be_one_image``.
    """

    def __init__(self, paths: Sequence[Path], may_be_one_image: bool = False) -> None:
        self._first_path = paths[0]
        self._open_path: Path | None = None
        self._files = contextlib.ExitStack()
        self._times: list[tuple[Path, list[int]]] = []  # the frames of each time point's channels
        for path in paths:
            table = _frame_table(path, may_be_one_image or len(paths) > 1)
            self._times += ((path, row) for row in table.tolist())
        first = self._read(0)
        self.is_rgb = len(first) == 3 and len(self._times[0][1]) == 1
        self.shape = (len(self._times), *first.shape)
        self.dtype = first.dtype

    def __getitem__(self, positions: slice) -> ndarray:
        times = range(self.shape[0])[positions]
        result = np.empty((len(times), *self.shape[1:]), self.dtype)
        for row, time in enumerate(times):
            planes = self._read(time)
            if planes.shape != self.shape[1:] or planes.dtype != self.dtype:
                raise ValueError(
                    f"frame {time}, in {self.path_of(time)}, is {_describe(planes)}, but the first "
                    f"is {_describe(result[0])}; all must be alike"
                )
            result[row] = planes
        return result

    def path_of(self, time: int) -> Path:
        return self._times[time][0]

    def close(self) -> None:
        self._files.close()
        self._open_path = None

    def write_like(self, frames: Iterable[ndarray], path: Path) -> None:
        """Write ``(C, H, W)`` frames of this stack's shape and type, with its calibration."""
        import tifffile

        count, channels, height, width = self.shape
        options = _tiff_options(self._first_path)
        is_planar = options.pop("is_planar", False) and self.is_rgb
        size = count * channels * (height * width * self.dtype.itemsize + _PAGE_HEADER_BYTES)
        is_big = size > _MAX_CLASSIC_BYTES
        is_imagej = options.pop("is_imagej", False) and not (is_big or is_planar)
        is_imagej &= not self.is_rgb or self.dtype == np.uint8  # it has no deeper RGB
        grey = "minisblack" if options.get("colormap") is None else "palette"
        if self.is_rgb and not is_planar:
            frames = (np.moveaxis(frame, 0, 2) for frame in frames)
            axes, shape = "TYXS", [count, height, width, channels]
        elif channels > 1:
            axes, shape = "TSYX" if self.is_rgb else "TCYX", list(self.shape)
        else:
            axes, shape = "TYX", [count, height, width]
        options["metadata"] = {"axes": axes, **(options.get("metadata", {}) if is_imagej else {})}
        # ImageJ and Bio-Formats see channels only in these two kinds of TIFF.
        is_ome = "C" in axes and not is_imagej
        with tifffile.TiffWriter(path, bigtiff=is_big, imagej=is_imagej, ome=is_ome) as writer:
            writer.write(
                # Given arrays, tifffile calls NumPy's tofile, which ignores a failure to flush.
                (frame.tobytes() for frame in frames),
                shape=shape,
                dtype=self.dtype,
                photometric="rgb" if self.is_rgb else grey,
                planarconfig="separate" if is_planar else None,
                **options,
            )

    def _read(self, time: int) -> ndarray:
        path, frames = self._times[time]
        if path != self._open_path:
            self.close()
            self._file = self._files.enter_context(open_frames(path, "all"))
            self._open_path = path
        with naming_decode_errors(path):
            return np.concatenate([_stored_planes(self._file.read(i)) for i in frames])


def _stored_planes(image: DecodedImage) -> ndarray:
    if image.alpha is not None and image.alpha.min() < 1:
        warnings.warn("the frames' transparency is ignored, and is not written", stacklevel=2)
    planes = np.moveaxis(cast(ndarray, image.stored), 2, 0)
    if planes.dtype.kind == "f" and image.full_scale:  # converted from another colour space
        return planes.round().astype(np.min_scalar_type(image.full_scale))
    return planes.astype(planes.dtype.newbyteorder("="), copy=False)


def _describe(planes: ndarray) -> str:
    channels, height, width = planes.shape
    return f"{width} x {height} in {channels} channel{'s' * (channels > 1)} of {planes.dtype}"


def _frame_table(path: Path, may_be_one_image: bool) -> ndarray:
    """``(T, C)``: the index in the file of each time point's channels."""
    with open_frames(path, "all") as file:
        warn_if_colours_may_be_frames(path, file)
        indices = np.arange(len(file))
        is_hyperstack = len(file) > 1 and identify(path) == "TIFF"
        axes, shape = _tiff_axes(path, len(file)) if is_hyperstack else ("T", [len(file)])
    if axes == "C" and may_be_one_image:
        return indices[None]
    # tifffile marks a plain ImageJ stack as channels, and ImageJ itself as slices.
    if axes == "C":
        message = f"{path} is marked as {len(indices)} channels of one image"
        warnings.warn(f"{message}; reading them as time points", stacklevel=2)
    elif axes == "Z" and may_be_one_image:
        warnings.warn("files are marked as z-stacks; reading slices as time points", stacklevel=2)
    if len(axes) == 1:
        return indices[:, None]
    if len(axes) == 2 and axes[0] == "C":
        return indices.reshape(shape).T
    if len(axes) == 2 and axes[1] in "CSQ":  # Q is tifffile's name for an axis without one
        return indices.reshape(shape)
    raise ValueError(
        f"{path} has the axes {axes}YX, with {' x '.join(map(str, shape))} planes; only time and "
        "channels can be read, so project or split it along the others"
    )


def _tiff_axes(path: Path, count: int) -> tuple[str, list[int]]:
    """The names and lengths of the axes along which a TIFF's ``count`` frames lie."""
    import tifffile

    with silence_logger("tifffile"), tifffile.TiffFile(path) as file:
        series = file.series[0]
        within_frame = "YXS" if series.keyframe.photometric > 1 else "YX"
        pairs = zip(series.axes, series.shape, strict=True)
        found = [
            (axis, length) for axis, length in pairs if axis not in within_frame and length > 1
        ]
        axes, shape = "".join(axis for axis, _ in found), [length for _, length in found]
        if math.prod(shape) == count:
            return axes, shape
        if len(axes) > 1 or axes == "C" or (axes and file.is_ome and len(file.series) > 1):
            raise ValueError("it holds several series, or a part of one; save one as its own file")
    return "T", [count]


def _tiff_options(path: Path) -> dict[str, Any]:
    """The resolution, layout and lookup table of a TIFF, for writing another like it."""
    import tifffile

    from manitorch.io.tiff_tags import has_lookup_table

    if identify(path) != "TIFF":
        return {}
    with silence_logger("tifffile"), tifffile.TiffFile(path) as file:
        page, imagej = file.pages.first, file.imagej_metadata or {}
        return {
            "is_planar": page.shaped[0] > 1,
            "is_imagej": file.is_imagej,
            "colormap": page.colormap if has_lookup_table(page) else None,
            "resolution": page.resolution,
            "resolutionunit": page.resolutionunit,
            "metadata": {key: imagej[key] for key in _CALIBRATION if key in imagej},
        }
