import numpy as np
import pytest
import tifffile
from PIL import Image
from scipy import ndimage

import manitorch as mt
from tests.helpers import array, blob, toy_mesh

UPRIGHT = array(blob(120, 160) / blob(120, 160).max())
POSED = ndimage.shift(ndimage.rotate(UPRIGHT, 50, reshape=False, order=1), (-6, 9), order=1)


@pytest.fixture
def bank(tmp_path):
    pattern = UPRIGHT.reshape(30, 4, 40, 4).mean((1, 3))
    manifold = mt.PatternManifold(pattern, shift_x=(-4, 4), shift_y=(-4, 4))
    bank = mt.discretize(manifold, 4, method="grid")
    bank.metadata["preparation"] = {"background": "auto"}
    bank.save(tmp_path / "bank")
    (tmp_path / "in").mkdir()
    return "bank"


def coloured(image):
    return image[..., None] * [1, 0.7, 0.4]


KINDS = {
    "light.png": (lambda image: 240 - 200 * image, "u1"),
    "colour.bmp": (lambda image: 250 * coloured(image), "u1"),
    "alpha.png": (lambda image: np.dstack([200 * coloured(image), 0 * image + 255]), "u1"),
    "translucent.png": (lambda image: np.dstack([250 * image, 0 * image + 128]), "u1"),
    "deep.png": (lambda image: 1000 + 50_000 * image, "u2"),
    "deep-colour.tif": (lambda image: 60_000 * coloured(image), "u2"),
    "signed.tif": (lambda image: 3000 * image - 1000, "i2"),
    "float.tiff": (lambda image: 1e-3 * image, "f4"),
}


def test_each_image_comes_back_upright_at_its_size_and_depth(run, bank, tmp_path):
    for name, (shown, kind) in KINDS.items():
        path, pixels = tmp_path / "in" / name, shown(POSED).astype(kind)
        tifffile.imwrite(path, pixels) if ".tif" in name else Image.fromarray(pixels).save(path)
    run("match", bank, "in", "--aligned", "out")
    for name, (shown, kind) in KINDS.items():
        path, expected = tmp_path / "out" / name.replace("bmp", "png"), shown(UPRIGHT)
        found = tifffile.imread(path) if ".tif" in name else np.asarray(Image.open(path))
        assert (found.dtype, found.shape) == (np.dtype(kind), expected.shape), name
        assert np.abs(found - expected).max() < 0.04 * np.ptp(expected), name


def test_every_full_scale_reloads_at_the_same_brightness(run, bank, tmp_path):
    def shown(image):
        return np.minimum(0.2 + image, 1)

    folder = tmp_path / "in"
    for bits in (4, 10, 12, 14):
        counts = np.rint(shown(POSED) * (2**bits - 1)).astype(int)
        packed = np.packbits(counts[..., None] >> np.arange(bits)[::-1] & 1)
        tifffile.imwrite(folder / f"{bits}.tif", packed.reshape(120, -1), metadata=None)
        with tifffile.TiffFile(folder / f"{bits}.tif", mode="r+") as file:
            file.pages[0].tags["BitsPerSample"].overwrite(bits)
            file.pages[0].tags["ImageWidth"].overwrite(160)
    for magic, channels, maxval in (("P5", 1, 100), ("P5", 1, 4095), ("P6", 3, 1000)):
        counts = np.rint(shown(POSED) * maxval).astype("u1" if maxval < 256 else ">u2")
        raster = counts.repeat(channels).tobytes()
        (folder / f"{maxval}.ppm").write_bytes(f"{magic} 160 120 {maxval} ".encode() + raster)
    tifffile.imwrite(folder / "64.tif", (shown(POSED).astype("f8") * (2.0**64 - 2048)).astype("u8"))
    signed = np.dstack([(shown(POSED) - 0.5) * 65534, 0 * POSED + 2**14]).astype("i2")
    tifffile.imwrite(folder / "signed.tif", signed, extrasamples=["unassalpha"])
    run("match", bank, "in", "--aligned", "out")
    assert len(mt.list_images(tmp_path / "out")) == 9
    for path in mt.list_images(tmp_path / "out"):
        expected = (shown(UPRIGHT) - 0.5) / 2 if path.stem == "signed" else shown(UPRIGHT)
        assert np.abs(mt.load_images(path)[0].numpy() - expected).max() < 0.07, path.name


def test_folders_frames_and_equal_stems_each_keep_a_file(run, bank, tmp_path):
    pixels = (255 * POSED).astype("u1")
    for name in ("a/x.png", "a/x.bmp", "b/x.1.png"):
        (tmp_path / "in" / name).parent.mkdir(exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / "in" / name)
    tifffile.imwrite(tmp_path / "in/b/stack.tif", np.stack([pixels, pixels // 2]))
    run("match", bank, "in", "--aligned", "out", "--frames", "all")
    written = sorted(p.relative_to(tmp_path / "out").as_posix() for p in tmp_path.glob("out/*/*"))
    frames = ["b/stack-0000.tif", "b/stack-0001.tif"]
    assert written == ["a/x.bmp-0000.png", "a/x.png-0000.png", *frames, "b/x.1-0000.png"]
    peaks = [tifffile.imread(tmp_path / "out" / name).max() for name in frames]
    assert peaks == pytest.approx([255, 127], abs=4)


def test_it_never_writes_among_the_images_and_needs_a_pattern(run, bank, tmp_path):
    Image.fromarray((255 * POSED).astype("u1")).save(tmp_path / "in" / "x.png")
    assert "among the images" in run("match", bank, "in", "--aligned", "in/../in", status=1)
    (tmp_path / "links").mkdir()
    (tmp_path / "links" / "x.png").symlink_to(tmp_path / "in" / "x.png")
    for folder in ("in", "links"):
        assert "among the images" in run("match", bank, "links", "--aligned", folder, status=1)
    assert "must be a folder" in run("match", bank, "in", "--aligned", bank, status=1)
    mt.discretize(mt.ObjectManifold(toy_mesh()), 1, method="grid").save(tmp_path / "views")
    assert "pose of a pattern" in run("match", "views", "in", "--aligned", "out", status=1)
