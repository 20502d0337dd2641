import cv2
import numpy as np
import pytest

import manitorch as mt
from tests.helpers import assert_close


def colours(path, **options):
    return mt.load_images(path, color=True, **options).permute(0, 2, 3, 1)


def counts(maxval, channels):
    return np.random.default_rng(0).integers(0, maxval, (5, 11, channels), endpoint=True)


def raster(values, maxval):
    return values.astype("u1" if maxval < 256 else ">u2").tobytes()


def encode(magic, values, maxval):
    header = f"{magic}\n# a comment\n{values.shape[1]} {values.shape[0]} # another\n{maxval}\n"
    if magic in ("P2", "P3"):
        return (header + " ".join(map(str, values.ravel()))).encode()
    return header.encode() + raster(values, maxval)


@pytest.mark.parametrize("maxval", [1, 15, 100, 255, 256, 1000, 4095, 65535])
@pytest.mark.parametrize(("magic", "channels"), [("P2", 1), ("P3", 3), ("P5", 1), ("P6", 3)])
def test_values_and_thresholds_are_in_the_files_units(tmp_path, magic, channels, maxval):
    values, path = counts(maxval, channels), tmp_path / "a.ppm"
    path.write_bytes(encode(magic, values, maxval))
    expected = np.broadcast_to(values / maxval, (5, 11, 3))
    assert_close(colours(path)[0], expected, 1e-7)
    threshold = maxval // 2 + 1
    kept = values.max(2, keepdims=True) >= threshold
    assert_close(colours(path, threshold=threshold)[0], expected * kept, 1e-7)


@pytest.mark.parametrize("binary", [0, 1])
@pytest.mark.parametrize(("name", "channels"), [("a.pbm", 1), ("a.pgm", 1), ("a.pnm", 3)])
def test_what_opencv_writes(tmp_path, name, channels, binary):
    values = (
        counts(1, 1).astype("u1") * 255 if "pbm" in name else counts(65535, channels).astype("u2")
    )
    cv2.imwrite(str(tmp_path / name), values[..., ::-1].copy(), [cv2.IMWRITE_PXM_BINARY, binary])
    expected = np.broadcast_to(values / np.iinfo(values.dtype).max, (5, 11, 3))
    assert_close(colours(tmp_path)[0], expected, 1e-7)


@pytest.mark.parametrize("channels", [1, 3])
def test_floats_that_opencv_writes(tmp_path, channels):
    values = (counts(1000, channels) / 7 - 20).astype("f4")
    cv2.imwrite(str(tmp_path / "a.pfm"), values[..., ::-1].copy())
    assert_close(colours(tmp_path)[0], np.broadcast_to(values, (5, 11, 3)), 0)


@pytest.mark.parametrize(
    ("kind", "depth"), [("GRAYSCALE", 1), ("GRAYSCALE_ALPHA", 2), ("RGB", 3), ("RGB_ALPHA", 4)]
)
def test_pam(tmp_path, kind, depth):
    values = counts(4095, depth)
    header = f"P7\nWIDTH 11\nHEIGHT 5\n# hi\nDEPTH {depth}\nMAXVAL 4095\nTUPLTYPE {kind}\nENDHDR\n"
    (tmp_path / "a.pam").write_bytes(header.encode() + raster(values, 4095))
    values = values / 4095
    expected = values[..., :-1] * values[..., -1:] if "ALPHA" in kind else values
    assert_close(colours(tmp_path)[0], np.broadcast_to(expected, (5, 11, 3)), 2e-7)


def test_images_that_follow_one_another_are_frames(tmp_path):
    values = counts(1000, 3)
    (tmp_path / "a.ppm").write_bytes(encode("P6", values, 1000) + encode("P6", values, 4095))
    assert_close(colours(tmp_path, frames="all"), np.stack([values / 1000, values / 4095]), 1e-7)


@pytest.mark.parametrize("header", [b"P5 3 1 40 ", b"P5\r\n3 1\r\n40\r\n", b"P5\r3 1\r40\r"])
def test_pixels_that_look_like_whitespace_or_a_comment(tmp_path, header):
    (tmp_path / "a.pgm").write_bytes(header + b"\n #")
    assert_close(mt.load_images(tmp_path)[0, 0], np.array([10, 32, 35]) / 40)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"P5 2 2 4095 1234567", "truncated"),
        (b"P2 2 2 9 1 2 3", "truncated"),
        (b"P6 2 2", "header"),
        (b"P5 -2 2 255 1234", "header"),
        (b"P5 1 1 70000 1234", "maxval is 70000"),
        (b"P5 1 1 4095 \xff\x0f", "byte order"),
        (b"P5 99999 99999 255 1", "limit"),
        (b"P7\nWIDTH 1\nHEIGHT 1\nDEPTH 4\nMAXVAL 255\nTUPLTYPE CMYK\nENDHDR\n1234", "channels"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "a.pgm").write_bytes(content)
    with pytest.raises(ValueError, match=rf"a\.pgm.*{message}"):
        mt.load_images(tmp_path)
