import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import manitorch as mt
from tests.helpers import assert_close

HEIGHT, WIDTH = 21, 35
TYPES = ["?", "u1", "u2", "u4", "u8", "i1", "i2", "i4", "i8", "f2", "f4", "f8", "c8"]
COLOURS = {
    "minisblack": 1,
    "miniswhite": 1,
    "palette": 1,
    "rgb": 3,
    "separated": 4,
    "icclab": 3,
}
EXTRAS = [[], [], ["unassalpha"], ["assocalpha"], ["unspecified"], ["unspecified", "unassalpha"]]
COMPRESSIONS = [None, None, "zlib", "lzw", "packbits", "lzma", "zstd"]
LUMA = [0.299, 0.587, 0.114]


def colours(path, **options):
    return mt.load_images(path, color=True, **options).permute(0, 2, 3, 1).numpy()


def noise(shape, kind="u1", seed=0):
    return np.random.default_rng(seed).integers(0, np.iinfo(kind).max, shape, kind, endpoint=True)


def write_random_tiff(random, path):
    """Write a file of random kind. Give its RGB frames over black, or why it must be refused."""

    def pick(options):
        return options[random.integers(len(options))]

    photometric, extras, pages = pick(list(COLOURS)), pick(EXTRAS), pick([1, 1, 3])
    kind = np.dtype(pick(["u1", "u2"] if photometric == "palette" else [*TYPES, "u1", "u2", "f4"]))
    if kind.kind == "b":
        photometric = pick(["minisblack", "miniswhite"])
    if photometric == "palette" or kind.kind == "b":
        extras = []
    options = {"byteorder": pick("<>"), "bigtiff": pick([False, True]), "photometric": photometric}
    options |= pick([{}, {"tile": (16, 32)}, {"rowsperstrip": 4}])
    options["compression"] = pick(COMPRESSIONS)
    if options["compression"] in ("zlib", "lzw") and kind.kind in "uif" and kind.itemsize < 8:
        options["predictor"] = pick([False, True])
    bits, count = 1 if kind.kind == "b" else 8 * kind.itemsize, COLOURS[photometric]
    shape = (pages, HEIGHT, WIDTH, count + len(extras))
    if kind.kind in "fc":
        white, stored = 1, random.uniform(-100, 900, shape).astype(kind)
    else:
        white, low = 2**bits - 1, -(2 ** (bits - 1)) * (kind.kind == "i")
        stored = random.integers(low, low + white, shape, kind, endpoint=True)
    opacity = 1
    if extras and extras[-1] != "unspecified":
        opaque = white >> (kind.kind == "i")
        stored[..., -1] = random.uniform(0, 0.999, shape[:3]) * opaque
        opacity = stored[..., -1:].real.astype(float) / opaque if "unassalpha" in extras else 1
    values = stored.real.astype(float) / white
    ink = photometric in ("miniswhite", "separated") and kind.kind in "ub"
    values = 1 - values if ink else values
    if photometric == "palette":
        options["colormap"] = random.integers(0, 2**16, (3, 2**bits), "u2")
        frames = options["colormap"].T[stored[..., 0]] / 65535
    elif count == 1:
        channels = values[..., : 1 + extras.count("unspecified")] * opacity
        frames = np.moveaxis(channels, 3, 1).reshape(-1, HEIGHT, WIDTH, 1).repeat(3, 3)
    else:
        frames = values[..., :3] * (values[..., 3:4] if count == 4 else 1) * opacity
    if shape[3] == 1:
        stored = stored[..., 0]
    else:
        options |= {"planarconfig": pick(["contig", "separate"]), "extrasamples": extras or None}
        stored = np.moveaxis(stored, 3, 1) if options["planarconfig"] == "separate" else stored
    tifffile.imwrite(path, stored, **options)
    causes = {
        "complex": kind.kind == "c",
        "ICCLAB": photometric == "icclab",
        "inks": photometric == "separated" and kind.kind != "u",
        "inks are premultiplied": ink and "assocalpha" in extras,
    }
    return next((cause for cause, holds in causes.items() if holds), frames)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:.*one colour image")
def test_every_kind_of_tiff_reads_to_its_values_or_is_refused_with_the_cause(tmp_path, seed):
    random, read = np.random.default_rng(seed), 0
    for number in range(200):
        path = tmp_path / f"{number}.tif"
        expected = write_random_tiff(random, path)
        if isinstance(expected, str):
            with pytest.raises(ValueError, match=rf"{number}\.tif.*{expected}"):
                colours(path, frames="all")
            continue
        assert_close(colours(path, frames="all"), expected, 1e-7, rtol=1e-6)
        assert_close(mt.load_images(path, frames="all"), expected @ LUMA, 1e-6 * expected.max())
        read += 1
    assert read > 100


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_what_tifffile_writes_by_default(tmp_path):
    planes, path = noise((3, HEIGHT, WIDTH), "u2"), tmp_path / "a.tif"
    tifffile.imwrite(path, planes, photometric="rgb", planarconfig="separate")
    assert_close(mt.load_images(path, color=True)[0], planes / 65535)
    with pytest.warns(UserWarning, match="one colour image.*minisblack"):
        mt.load_images(path, frames="all")
    for kind in ("f4", "f8"):
        tifffile.imwrite(path, (planes[0] / 73).astype(kind), byteorder=">", compression="zlib")
        assert_close(mt.load_images(path)[0], planes[0] / 73, rtol=1e-7)
    tifffile.imwrite(
        path, noise((4, 9, 9)).astype("f4"), photometric="rgb", planarconfig="separate"
    )
    with pytest.raises(ValueError, match=r"alpha.*minisblack"):
        mt.load_images(path)


@pytest.mark.parametrize("bits", [2, 4, 12])
def test_bit_depths_that_are_not_whole_bytes(tmp_path, bits):
    values, path = noise((6, 8), "u2") >> 16 - bits, tmp_path / "a.tif"
    packed = np.packbits(values.reshape(6, 8, 1) >> np.arange(bits)[::-1] & 1)
    tifffile.imwrite(path, packed.reshape(6, -1), byteorder=">")
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["BitsPerSample"].overwrite(bits)
        file.pages[0].tags["ImageWidth"].overwrite(8)
    assert_close(mt.load_images(path)[0], values / (2**bits - 1))


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        *((mode, "raw") for mode in ("1", "P", "PA", "LA", "RGBA", "CMYK", "LAB")),
        *(("1", fax) for fax in ("group3", "group4", "tiff_ccitt")),
        *((mode, "jpeg") for mode in ("L", "RGB", "YCbCr", "CMYK")),
        *((mode, "tiff_lzw") for mode in ("RGB", "YCbCr", "P")),
        ("YCbCr", "raw"),
    ],
)
def test_what_pillow_writes_reads_as_it_was_shown(tmp_path, mode, compression):
    image = Image.fromarray(noise((3, 4, 4))).convert("RGBA" if "A" in mode[-1] else "RGB")
    image = image.resize((48, 32), Image.Resampling.BILINEAR)
    image = (image.convert("RGB").convert("P") if "P" in mode else image).convert(mode)
    image.save(tmp_path / "a.tif", compression=compression)
    shown = np.array(image.convert("RGBA" if mode[-1] == "A" else "RGB")) / 255
    shown = shown[..., :3] * (shown[..., 3:] if mode[-1] == "A" else 1)
    lossy = compression == "jpeg" or mode == "YCbCr"
    assert_close(colours(tmp_path)[0], shown, 0.08 if lossy else 0.003)


@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize(("kind", "planes"), [("u2", "contig"), ("u1", "separate")])
def test_lab_that_pillow_would_misread_is_refused(tmp_path, compression, kind, planes):
    options = {"photometric": "cielab", "planarconfig": planes, "compression": compression}
    tifffile.imwrite(tmp_path / "a.tif", noise((3, 8, 3), kind), **options)
    with pytest.raises(ValueError, match=r"CIELAB.*8-bit"):
        mt.load_images(tmp_path)


def test_ycbcr_with_headroom(tmp_path):
    # Red, white and black of BT.601, whose luma runs from 16 to 235.
    values = np.array([[[81, 90, 240], [235, 128, 128], [16, 128, 128]]], "u1")
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, values, photometric="ycbcr")
    with tifffile.TiffFile(path, mode="r+") as file:
        codes = (16, 1, 235, 1, 128, 1, 240, 1, 128, 1, 240, 1)
        file.pages[0].tags["ReferenceBlackWhite"].overwrite(codes)
    assert_close(colours(path)[0, 0], [[1, 0, 0], [1, 1, 1], [0, 0, 0]], 0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation(tmp_path, orientation):
    values = noise((5, 7))
    tifffile.imwrite(tmp_path / "a.tif", values, extratags=[(274, "H", 1, orientation)])
    image = Image.fromarray(values)
    image.getexif()[274] = orientation
    assert_close(mt.load_images(tmp_path)[0], np.array(ImageOps.exif_transpose(image)) / 255)


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TCYX"}},
        {"imagej": True, "truncate": True, "byteorder": ">"},
        {"truncate": True},
        {"ome": True},
        {"volumetric": True, "tile": (16, 16)},
    ],
    ids=str,
)
def test_stacks_of_microscopes(tmp_path, options):
    stack, path = noise((3, 2, HEIGHT, WIDTH), "u2"), tmp_path / "stack.tif"
    tifffile.imwrite(path, stack, photometric="minisblack", **options)
    assert_close(mt.load_images(path, frames="all"), stack.reshape(6, HEIGHT, WIDTH) / 65535)
    assert mt.list_images(tmp_path, frames="all") == [path] * 6
    with pytest.warns(UserWarning, match="6 frames; reading the first.*frames='all'"):
        assert_close(mt.load_images(path), stack[0, :1] / 65535)


def test_a_preview_is_skipped(tmp_path):
    values = noise((HEIGHT, WIDTH))
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(values[::4, ::4], subfiletype=1)
        file.write(values)
    assert_close(mt.load_images(tmp_path, frames="all"), values[None] / 255)


@pytest.mark.parametrize("subfiletype", [0, 1])
def test_the_image_behind_a_preview_is_read_from_its_subifd(tmp_path, subfiletype):
    values, upside_down = noise((HEIGHT, WIDTH), "u2"), [(274, "H", 1, 3)]
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(values[::4, ::4], subfiletype=subfiletype, subifds=2, extratags=upside_down)
        file.write(values[::2, ::2], subfiletype=1)
        file.write(values)
    assert_close(mt.load_images(tmp_path, frames="all"), np.rot90(values, 2)[None] / 65535)


def test_a_pyramid_and_a_level_that_was_copied_out_of_one(tmp_path):
    values = noise((HEIGHT, WIDTH))
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(values, subifds=1)
        file.write(values[::2, ::2], subfiletype=1)
    tifffile.imwrite(tmp_path / "b.tif", values, subfiletype=1)
    assert_close(mt.load_images(tmp_path, frames="all"), np.stack([values, values]) / 255)


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
@pytest.mark.parametrize("layout", ["cfa", "linear_raw", "next page", "elsewhere", "canon"])
def test_camera_raw_is_refused_and_never_gives_its_preview(tmp_path, name, layout):
    path, preview, sensor = tmp_path / name, noise((6, 8, 3)), noise((24, 32), "u2")
    with tifffile.TiffWriter(path) as file:
        if layout in ("cfa", "linear_raw"):
            file.write(preview, subfiletype=1, subifds=1)
            file.write(sensor if layout == "cfa" else noise((24, 32, 3)), photometric=layout)
        elif layout == "next page":
            file.write(preview)
            file.write(sensor, photometric="cfa")
        elif layout == "elsewhere":
            file.write(preview, subfiletype=1, extratags=[(271, "s", 0, "Camera maker")])
        else:
            file.filehandle.write(b"CR\2\0\0\0\0\0")
            file.write(preview)
    with pytest.raises(ValueError, match=rf"{name}.*camera raw"):
        mt.load_images(path)


@pytest.mark.parametrize("truncated", [(True, True), (True, False), (False, True, True)], ids=str)
def test_every_frame_of_several_series(tmp_path, truncated):
    series, path = noise((len(truncated), 5, HEIGHT, WIDTH), "u2"), tmp_path / "a.tif"
    with tifffile.TiffWriter(path) as file:
        for stack, truncate in zip(series, truncated, strict=True):
            file.write(stack, truncate=truncate)
    frames = np.concatenate(series) / 65535
    assert_close(mt.load_images(path, frames="all"), frames)
    assert mt.list_images(path, frames="all") == [path] * len(frames)
    with pytest.warns(UserWarning, match=f"{len(frames)} frames"):
        mt.load_images(path)


@pytest.mark.parametrize("truncate", [False, True])
def test_a_series_appended_to_an_imagej_stack(tmp_path, truncate):
    series, path = noise((2, 5, HEIGHT, WIDTH), "u2"), tmp_path / "a.tif"
    tifffile.imwrite(path, series[0], imagej=True, truncate=truncate)
    tifffile.imwrite(path, series[1], append="force")
    assert_close(mt.load_images(path, frames="all"), np.concatenate(series) / 65535)


@pytest.mark.parametrize(
    "options",
    [{}, {"compression": "lzw"}, {"compression": "jpeg"}, {"imagej": True, "truncate": True}],
    ids=str,
)
def test_a_stack_truncated_anywhere_is_complete_or_refused(tmp_path, options, caplog):
    path, refused = tmp_path / "cut.tif", 0
    tifffile.imwrite(path, noise((5, HEIGHT, WIDTH)), **options)
    content, complete = path.read_bytes(), mt.load_images(path, frames="all")
    for end in np.linspace(4, len(content) - 1, 60).astype(int):
        path.write_bytes(content[:end])
        try:
            assert mt.load_images(path, frames="all").equal(complete)
        except ValueError as error:
            refused += "cut.tif" in str(error) and "truncated" in str(error)
    assert refused > 55
    assert not caplog.records


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(("height", "message"), [(99, "truncated"), (10**8, "limit")])
def test_a_header_with_a_wrong_size_is_refused(tmp_path, compression, height, message):
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, noise((8, 8)), compression=compression, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as file:
        file.pages[0].tags["ImageLength"].overwrite(height)
    path.write_bytes(path.read_bytes() + bytes(2000))
    with pytest.raises(ValueError, match=message):
        mt.load_images(path)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, np.nan], "NaN"),
        ([0, 1e300], "range"),
        ([0, 1e-60], "range"),
        ([1e9, 1e9 + 1], "offset"),
    ],
)
def test_values_that_float32_would_lose_are_refused(tmp_path, values, message):
    tifffile.imwrite(tmp_path / "a.tif", np.array([values]))
    with pytest.raises(ValueError, match=message):
        mt.load_images(tmp_path)


def test_an_empty_strip_is_refused_but_an_omitted_tile_is_black(tmp_path):
    values = noise((32, 16))
    path = tmp_path / "a.tif"

    def write_without_second_half(tag, **layout):
        tifffile.imwrite(path, values, compression="zlib", **layout)
        with tifffile.TiffFile(path, mode="r+") as file:
            file.pages[0].tags[tag].overwrite((file.pages[0].databytecounts[0], 0))

    write_without_second_half("StripByteCounts", rowsperstrip=16)
    with pytest.raises(ValueError, match="truncated"):
        mt.load_images(path)
    write_without_second_half("TileByteCounts", tile=(16, 16))
    values[16:] = 0
    assert_close(mt.load_images(path)[0], values / 255)


@pytest.mark.parametrize(("byteorder", "signature"), [("<", b"II\0*"), (">", b"MM*\0")])
def test_a_version_number_in_the_wrong_byte_order_is_read(tmp_path, byteorder, signature):
    path, pixels = tmp_path / "image.tif", noise((HEIGHT, WIDTH, 3), "u2")
    tifffile.imwrite(path, pixels, byteorder=byteorder)
    path.write_bytes(signature + path.read_bytes()[4:])
    assert_close(colours(path)[0], pixels / 65535, atol=1e-6)
