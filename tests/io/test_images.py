import io
import struct
import zlib

import cv2
import numpy as np
import png
import pytest
import torch
from PIL import Image

import manitorch as mt
from tests.helpers import assert_close

PIXELS = np.random.default_rng(0).integers(0, 256, (6, 9, 3), dtype=np.uint8)
LUMA = [0.299, 0.587, 0.114]


def colours(path, **options):
    return mt.load_images(path, color=True, **options)[0].permute(1, 2, 0)


def write(path, value=128, size=(4, 4)):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", size, value).save(path, "PNG")
    return path


def test_every_png_of_the_suite_equals_pypng(data):
    paths = mt.list_images(data / "image_formats" / "pngsuite")
    assert len(paths) == 161
    for path in paths:
        reader = png.Reader(bytes=path.read_bytes())
        reader.preamble()
        reader.sbit = None  # significant bits are advice, and viewers scale by the full depth
        width, height, rows, info = reader.asRGBA()
        values = np.array(list(rows)).reshape(height, width, 4) / (2 ** info["bitdepth"] - 1)
        expected = values[..., :3] * values[..., 3:]
        assert np.abs(colours(path).numpy() - expected).max() < 1e-6, path
        assert np.abs(mt.load_images(path)[0].numpy() - expected @ LUMA).max() < 1e-6, path


def test_exif_rotation_equals_opencv(data):
    paths = mt.list_images(data / "image_formats" / "exif")
    assert len(paths) == 9
    for path in paths:
        assert_close(colours(path), cv2.imread(str(path))[..., ::-1] / 255, 3 / 255)


@pytest.mark.parametrize("name", ["a.PNG", "ü 写真.tiff", "a.bmp", "a.WebP", "a.ppm"])
def test_lossless_formats(tmp_path, name):
    Image.fromarray(PIXELS).save(tmp_path / name, lossless=True)
    assert_close(colours(tmp_path), PIXELS / 255)
    grey = mt.load_images(tmp_path)
    assert grey.dtype == torch.float32
    assert_close(grey[0], PIXELS @ LUMA / 255)


@pytest.mark.parametrize("suffix", [".png", ".tif"])
@pytest.mark.parametrize("channels", [1, 3])
def test_16_bits_are_kept(tmp_path, suffix, channels):
    values = np.random.default_rng(0).integers(0, 2**16, (6, 9, channels), dtype=np.uint16)
    cv2.imwrite(str(tmp_path / f"deep{suffix}"), values[..., ::-1].copy())
    assert_close(colours(tmp_path), np.broadcast_to(values / 65535, (6, 9, 3)), 1e-7)


@pytest.mark.parametrize("interlace", [False, True])
@pytest.mark.parametrize("channels", [2, 3, 4])
def test_a_rotated_16_bit_png_with_transparency(tmp_path, channels, interlace, caplog, capfd):
    values = np.random.default_rng(0).integers(0, 2**16, (6, 9, channels), dtype=np.uint16)
    key = tuple(values[2, 3].tolist()) if channels == 3 else None
    options = {"greyscale": channels == 2, "alpha": key is None, "transparent": key}
    stream, exif = io.BytesIO(), Image.Exif()
    writer = png.Writer(9, 6, bitdepth=16, interlace=interlace, **options)
    writer.write(stream, values.reshape(6, -1).tolist())
    exif[0x0112] = 8
    *chunks, end = png.Reader(bytes=stream.getvalue()).chunks()
    with open(tmp_path / "a.png", "wb") as file:
        png.write_chunks(file, [*chunks, (b"eXIf", exif.tobytes()[6:]), end])
    alpha = (values != key).any(2, keepdims=True) if key else values[..., -1:] / 65535
    expected = np.rot90(values[..., : 1 if channels == 2 else 3] / 65535 * alpha)
    assert_close(colours(tmp_path), np.broadcast_to(expected, (9, 6, 3)).copy(), 2e-7)
    assert not caplog.records
    assert not capfd.readouterr().err


def test_the_threshold_of_a_4_bit_png_is_in_its_units(tmp_path):
    png.from_array([[3, 7, 8, 15]], "L;4").save(tmp_path / "a.png")
    assert_close(mt.load_images(tmp_path, threshold=8)[0, 0] * 15, [0, 0, 8, 15])


def test_cmyk_and_a_rotated_jpeg(tmp_path):
    image, exif = Image.new("CMYK", (16, 8), (0, 255, 255, 0)), Image.Exif()
    exif[0x0112] = 6
    image.save(tmp_path / "red.jpg", exif=exif, quality=100)
    assert_close(colours(tmp_path), np.broadcast_to([1, 0, 0], (16, 8, 3)), 0.02)


def test_transparent_pixels_are_background_whether_dark_or_light(tmp_path):
    pixels = np.full((3, 3, 4), (90, 90, 90, 0), dtype=np.uint8)
    pixels[1, 1] = (51, 51, 51, 255)
    Image.fromarray(pixels).save(tmp_path / "dot.png")
    assert_close(mt.load_images(tmp_path)[0], np.pad([[0.2]], 1))
    assert_close(mt.load_images(tmp_path, background="light")[0], np.pad([[0.8]], 1))


def test_resizing_averages_areas_as_opencv_does(tmp_path):
    values = np.random.default_rng(0).integers(0, 256, (37, 53), dtype=np.uint8)
    Image.fromarray(values).save(tmp_path / "a.png")
    expected = cv2.resize(values / 255, (12, 10), interpolation=cv2.INTER_AREA)
    with pytest.warns(UserWarning, match=r"stretches 1 of the images, such as .*a\.png"):
        assert_close(mt.load_images(tmp_path, (10, 12))[0], expected)
    assert mt.load_images(tmp_path, (3, 4)).shape == (1, 3, 4)  # rounding alone does not warn


def test_the_papers_preparation(tmp_path):
    values = np.full((8, 8), 200, dtype=np.uint8)
    values[2:4, 3:6], values[7, 7] = 47, 190
    Image.fromarray(values).save(tmp_path / "a.png")
    found = mt.load_images(tmp_path, background="light", threshold=0.1, crop=True)
    assert found.shape == (1, 2, 3)
    assert_close(found, 0.6)


def test_folders_sort_naturally_and_skip_other_files(tmp_path):
    for name, value in (("img10.png", 3), ("Img2.PNG", 2), ("img1.png", 1)):
        write(tmp_path / name, value)
    for other in (".DS_Store", "._img1.png", "Thumbs.db", "notes.txt"):
        (tmp_path / other).write_text("other")
    assert_close(mt.load_images(tmp_path)[:, 0, 0] * 255, [1, 2, 3])
    assert_close(
        mt.load_images([tmp_path / "img10.png", str(tmp_path / "img1.png")])[:, 0, 0] * 255, [3, 1]
    )
    (tmp_path / "camera.NEF").touch()
    with pytest.warns(UserWarning, match="camera.NEF.*camera raw"):
        mt.list_images(tmp_path)


def test_a_folder_per_class(tmp_path):
    for name in ("nut/1.png", "bolt/1.png", "bolt/2.png", ".cache/1.png"):
        write(tmp_path / name)
    found = mt.load_image_classes(tmp_path, (2, 2))
    assert (found.class_names, found.labels.tolist()) == (("bolt", "nut"), [0, 0, 1])
    assert (found.images.shape, found.paths[2]) == ((3, 2, 2), tmp_path / "nut" / "1.png")
    with pytest.raises(ValueError, match="load_image_classes"):
        mt.load_images(tmp_path)


def test_mixed_sizes_name_the_file(tmp_path):
    write(tmp_path / "a.png"), write(tmp_path / "odd.png", size=(5, 4))
    with pytest.raises(ValueError, match=r"odd\.png has size.*size="):
        mt.load_images(tmp_path)


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "BMP", "TIFF", "WEBP"])
@pytest.mark.parametrize("fraction", [0, 0.05, 0.6])
@pytest.mark.filterwarnings("ignore::UserWarning:PIL")
def test_a_truncated_file_is_named(tmp_path, kind, fraction):
    path = tmp_path / "cut.png"
    Image.fromarray(np.random.default_rng(0).integers(0, 256, (64, 64), dtype=np.uint8)).save(
        path, kind
    )
    path.write_bytes(path.read_bytes()[: int(fraction * path.stat().st_size)])
    with pytest.raises(ValueError, match=r"cut\.png"):
        mt.load_images(path)


@pytest.mark.parametrize(
    ("height", "message"), [(5, "truncated"), (10**7, "truncated"), (10**9, "limit")]
)
def test_a_header_with_a_wrong_size_is_refused(tmp_path, height, message):
    path = write(tmp_path / "wrong.png")
    content = bytearray(path.read_bytes())
    content[20:24] = struct.pack(">I", height)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    path.write_bytes(content)
    with pytest.raises(ValueError, match=rf"wrong\.png.*{message}"):
        mt.load_images(path)


def test_a_large_legal_image_reads_without_a_warning(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)  # so that 16 pixels are large
    assert mt.load_images(write(tmp_path / "a.png")).shape == (1, 4, 4)
    assert not recwarn


@pytest.mark.parametrize("suffix", ["gif", "png", "webp", "tif"])
def test_all_frames_have_a_row_and_a_label(tmp_path, suffix):
    first, *later = (Image.new("L", (4, 4), value) for value in (10, 90, 200))
    write(tmp_path / "b" / "1.png", 255)
    (tmp_path / "a").mkdir()
    first.save(tmp_path / "a" / f"film.{suffix}", save_all=True, append_images=later, lossless=True)
    found = mt.load_image_classes(tmp_path, frames="all")
    assert_close(found.images[:, 0, 0] * 255, [10, 90, 200, 255], 1e-3)
    assert found.labels.tolist() == [0, 0, 0, 1]
    assert [path.stem for path in found.paths] == ["film"] * 3 + ["1"]


def test_missing_empty_and_oversized_sources(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        mt.load_images(tmp_path / "nowhere")
    with pytest.raises(ValueError, match="no images"):
        mt.load_images(tmp_path)
    with pytest.raises(ValueError, match="limit"):
        mt.load_images(write(tmp_path / "a.png"), (10**5, 10**5))
