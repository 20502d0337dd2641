import struct
import sys

import imagecodecs
import numpy as np
import pillow_heif
import pytest
from PIL import Image, features

import manitorch as mt
from tests.helpers import assert_close

RAMP = np.linspace(0.1, 0.9, 64 * 96).reshape(64, 96)
GREY = np.rint(255 * RAMP).astype("u1")
HAS_AVIF = "avif" in features.get_supported_modules()


def exif_with(entry, order="<"):
    """Orientation 6 and a resolution unit, with one more ``(tag, type, count, value)``."""
    entries = [(274, 3, 1, struct.pack(f"{order}H", 6)), (296, 3, 1, struct.pack(f"{order}H", 2))]
    fields = [struct.pack(f"{order}HHI4s", *field) for field in sorted([*entries, entry])]
    start = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HIH", 42, 8, 3)
    return b"Exif\0\0" + start + b"".join(fields) + bytes(4)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize(
    ("entry", "order"),
    [
        pytest.param((282, 2, 3, b"72"), "<", id="resolution as text"),
        pytest.param((282, 7, 1, b"H"), ">", id="resolution as a byte"),
        pytest.param((305, 11, 1, b"abcd"), "<", id="software as a float"),
        pytest.param((271, 12, 900, b"\x08"), "<", id="make past the end"),
        pytest.param((34665, 2, 4, b"abc"), ">", id="pointer as text"),
    ],
)
def test_a_mistyped_exif_tag_leaves_the_orientation(tmp_path, suffix, entry, order):
    Image.fromarray(GREY).save(tmp_path / f"a.{suffix}", exif=exif_with(entry, order), quality=95)
    assert_close(mt.load_images(tmp_path)[0], np.rot90(RAMP, -1).copy(), 0.02)


def test_xmp_gives_the_orientation_that_exif_lacks(tmp_path):
    Image.fromarray(GREY).save(tmp_path / "a.jpg", xmp=b'<x tiff:Orientation="8"/>')
    assert_close(mt.load_images(tmp_path)[0], np.rot90(RAMP).copy(), 0.02)


@pytest.mark.parametrize("bits", [8, 10, 12])
@pytest.mark.parametrize("frames", [1, 2])
def test_avif_keeps_its_depth_or_names_the_pillow_that_reads_it(tmp_path, bits, frames):
    values = np.rint(np.dstack([RAMP, 1 - RAMP, RAMP / 2]) * (2**bits - 1))
    values = np.stack([values, values[::-1]][:frames]).astype("u1" if bits == 8 else "u2")
    content = imagecodecs.avif_encode(values.squeeze(), level=100, bitspersample=bits, speed=10)
    (tmp_path / "a.avif").write_bytes(content)
    if not HAS_AVIF:
        with pytest.raises(ValueError, match=r"a\.avif.*pip install 'Pillow>=11\.3'"):
            mt.load_images(tmp_path)
        return
    found = mt.load_images(tmp_path, color=True, frames="all").permute(0, 2, 3, 1)
    assert_close(found, values / (2**bits - 1), 1e-7)


@pytest.mark.parametrize("suffix", ["heic", "avif"] if HAS_AVIF else ["heic"])
def test_a_rotated_photograph_with_a_mistyped_tag_is_rotated_once(tmp_path, suffix):
    image, path = Image.fromarray(GREY).convert("RGB"), tmp_path / f"a.{suffix}"
    exif = Image.Exif()
    exif[274], exif[65000] = 6, 1
    writer = pillow_heif.from_pillow(image) if suffix == "heic" else image
    writer.save(path, exif=exif.tobytes(), quality=95)
    spare, mistyped = struct.pack(">HH", 65000, 3), struct.pack(">HH", 305, 11)
    assert path.read_bytes().count(spare) == 1
    path.write_bytes(path.read_bytes().replace(spare, mistyped))
    assert_close(mt.load_images(tmp_path)[0], np.rot90(RAMP, -1).copy(), 0.02)


def test_heic_keeps_its_depth(tmp_path):
    values = np.rint(1023 * RAMP).astype("u2")
    pillow_heif.from_bytes("I;16", (96, 64), (values << 6).tobytes()).save(
        tmp_path / "a.heic", quality=-1
    )
    assert_close(mt.load_images(tmp_path)[0], values / 1023, 1e-7)


def test_heic_without_its_decoder_says_what_to_install(tmp_path, monkeypatch):
    phone, remedy = tmp_path / "phone", "pip install pillow-heif"
    for folder in (phone, tmp_path / "scans"):
        folder.mkdir()
    for name in ("phone/a.HEIC", "renamed.jpg"):
        pillow_heif.from_pillow(Image.fromarray(GREY)).save(tmp_path / name)
    Image.fromarray(GREY).save(tmp_path / "scans" / "b.png")
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    for source in (phone, phone / "a.HEIC", tmp_path / "renamed.jpg"):
        with pytest.raises(ValueError, match=remedy):
            mt.load_images(source)
    with pytest.warns(UserWarning, match=rf"a\.HEIC.*{remedy}"):
        assert mt.load_image_classes(tmp_path).class_names == ("scans",)
    Image.fromarray(GREY).save(phone / "b.png")
    with pytest.warns(UserWarning, match=rf"a\.HEIC.*{remedy}"):
        assert mt.list_images(phone) == [phone / "b.png"]
