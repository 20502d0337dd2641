import numpy as np
import pytest
import tifffile
import torch
from PIL import Image

import manitorch as mt
from tests.helpers import assert_close
from tests.photos import LIGHTS, apply_pose, letter, texture, write_frames


def similarity(found, expected):
    return float(torch.cosine_similarity(found.flatten(), torch.tensor(expected).flatten(), dim=0))


@pytest.mark.parametrize("light", LIGHTS)
@pytest.mark.parametrize("size", [0.4, 1, "over half"])
def test_any_object_on_any_smooth_background_comes_out_bright_on_zero(tmp_path, light, size):
    random = np.random.default_rng(0)
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    shape = letter(size) if size != "over half" else 1.0 * (np.hypot(x, y) < 0.88) - letter(0.5)
    for sign, noise, unit, offset in [(1, 0, 1, 0), (-1, 0.01, 1e4, -2e4), (-1, 0.02, 1e-9, 0)]:
        rotated = apply_pose(shape, random.uniform(0, 360))
        image = (
            0.5
            + LIGHTS[light](x, y)
            + 0.3 * sign * rotated
            + noise * random.normal(size=rotated.shape)
        )
        tifffile.imwrite(tmp_path / "a.tif", offset + unit * image)
        found = mt.load_images(tmp_path, background="auto")[0].double() / unit
        assert similarity(found, rotated) > 0.96
        assert float(found[rotated > 0.99].mean()) == pytest.approx(0.3, rel=0.1)
        assert (found[rotated == 0] == 0).double().mean() > 0.85


def test_an_object_on_black_is_unchanged(tmp_path):
    write_frames(tmp_path, [200 * apply_pose(letter(), 30)])
    assert mt.load_images(tmp_path, background="auto").equal(mt.load_images(tmp_path))


def test_an_image_without_a_background_is_unchanged(tmp_path):
    textures = [texture(grain) for grain in (0, 1.5, 5)]
    write_frames(tmp_path, [255 * p for p in [*textures, apply_pose(0.7 + 0.2 * letter(), 20)]])
    assert mt.load_images(tmp_path, background="auto").equal(mt.load_images(tmp_path))


def test_an_object_both_lighter_and_darker_keeps_its_signs(tmp_path):
    shape = letter() * np.where(np.arange(64) < 30, 1, -1)
    write_frames(tmp_path, [120 + 100 * shape])
    assert_close(mt.load_images(tmp_path, background="auto")[0], shape * 100 / 255, 0.005)
    darker = mt.load_images(tmp_path, background="auto", foreground="darker")[0]
    assert_close(darker, np.maximum(-shape, 0) * 100 / 255, 0.005)


def test_a_shadow_is_dropped_and_each_channel_has_a_background(tmp_path):
    shadow = np.roll(letter(), 4, axis=0) * (1 - letter())
    write_frames(
        tmp_path, [[40, 90, 140] + (100 * letter() - 30 * shadow)[..., None] * [1, 0.5, 1]]
    )
    expected = letter() * np.array([100, 50, 100])[:, None, None] / 255
    assert_close(mt.load_images(tmp_path, color=True, background="auto")[0], expected, 0.005)


@pytest.mark.parametrize("grey", [0, 255])
def test_a_transparent_image_of_any_shade_is_visible(tmp_path, grey):
    write_frames(tmp_path, [np.dstack([np.full((64, 64), grey), 255 * letter()])])
    assert_close(mt.load_images(tmp_path, background="auto")[0], letter(), 0.005)


def test_images_that_are_prepared_differently_warn_and_do_not_affect_each_other(tmp_path):
    paths = write_frames(tmp_path, [200 - 90 * letter(), 30 + 90 * letter(), 255 * texture(2)])
    with pytest.warns(UserWarning, match=r"no background in 1 \(such as .*2\.png\).*foreground="):
        together = mt.load_images(tmp_path, background="auto")
    assert together.equal(torch.cat([mt.load_images(path, background="auto") for path in paths]))
    assert_close(together[0], together[1], 0.005)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (2, 2), (3, 200), (64, 64)])
def test_tiny_and_flat_images_stay_finite(tmp_path, shape):
    ramp = np.arange(np.prod(shape)).reshape(shape) % 251
    for values in (0 * ramp, 0 * ramp + 77, ramp):
        write_frames(tmp_path, [values])
        found = mt.load_images(tmp_path, background="auto", foreground="lighter")
        assert found.isfinite().all()
        assert values.std() or not found.any()


@pytest.mark.parametrize(
    ("kind", "white", "threshold"),
    [("f4", 1, 150), ("u2", 65535, 150), ("u1", 255, 150), ("u1", 255, 149.5 / 255)],
)
def test_thresholds_are_in_the_files_units(tmp_path, kind, white, threshold):
    tifffile.imwrite(tmp_path / "a.tif", np.array([[100, 149, 150, 250]], kind))
    assert_close(mt.load_images(tmp_path, threshold=threshold)[0] * white, [[0, 0, 150, 250]], 1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 256}, r"above white, which is 255 in .*a\.png"),
        ({"threshold": -1}, "at least 0"),
        ({"threshold": float("nan")}, "finite"),
        ({"foreground": "darker"}, "needs background='auto'"),
        ({"background": "auto", "foreground": "dark"}, "unknown foreground"),
        ({"frames": 2}, "unknown frames"),
    ],
)
def test_bad_options(tmp_path, options, message):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    with pytest.raises(ValueError, match=message):
        mt.load_images(tmp_path, **options)


def test_an_object_of_the_unexpected_polarity_is_kept(tmp_path):
    write_frames(tmp_path, [200 - 102 * letter()])
    found = mt.load_images(tmp_path, background="auto", foreground="lighter")
    assert_close(found[0], 0.4 * letter(), 0.005)


def test_a_darker_foreground_composites_transparent_pixels_on_white(tmp_path):
    write_frames(tmp_path, [np.dstack([np.full((64, 64), 102), 255 * letter()])])
    found = mt.load_images(tmp_path, background="auto", foreground="darker")
    assert_close(found[0], 0.6 * letter(), 0.005)


def test_a_background_is_found_under_heavy_pixel_noise(tmp_path):
    shape = letter(side=48)
    write_frames(tmp_path, [100 + 60 * shape + np.random.default_rng(0).normal(0, 18, shape.shape)])
    found = mt.load_images(tmp_path, background="auto")[0]
    assert found[shape == 0].mean() < 0.05
    assert float(found[shape == 1].mean()) == pytest.approx(60 / 255, rel=0.15)
