"""``register`` finds the motion with which OpenCV drew a stack."""

import cv2
import h5py
import numpy as np
import pytest
import torch

import manitorch as mt
from manitorch.stacks import frames as frames_module
from tests.helpers import PLACE, array
from tests.stacks.movies import clouds, corner_errors, drift, film, motion, spots, vignette

SIZE = (96, 128)
PICTURE = clouds(360)


def noisy(frames, noise=0.01, bleaching=0.5):
    gains = np.geomspace(1, bleaching, len(frames)).reshape(-1, *[1] * (frames.ndim - 1))
    return (gains * frames + np.random.default_rng(1).normal(0, noise, frames.shape)).astype("f4")


def movie(count=6, size=SIZE, picture=PICTURE, **options):
    truth = drift(np.random.default_rng(0), count, size, **options)
    return noisy(film(picture, truth, size)), truth


def assert_registers(frames, truth, tolerance=0.25, **options):
    found = mt.register(torch.as_tensor(frames).to(PLACE["device"]), **options)
    assert found.converged.all()
    assert corner_errors(array(found.matrices), truth, frames.shape[-2:]).max() < tolerance
    return found


def test_jumps_accumulate_under_noise_and_bleaching(implementation):
    frames, truth = movie(8, jumps=(2, 3, 6), jump=(25, 70))
    found = assert_registers(frames, truth)
    assert torch.equal(found.matrices[0].cpu(), torch.eye(3))
    assert found.score[0] == 1
    assert 0.8 < found.score[-1] < found.score[1] < 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["boat", "graf", "leuven"])
def test_photographs_with_jumps_of_40_pixels_and_25_degrees(data, name):
    picture = cv2.imread(str(data / "oxford" / name / "1.png"), cv2.IMREAD_GRAYSCALE) / 255
    assert_registers(*movie(8, (192, 192), picture, jumps=(2, 5)), tolerance=0.1)


@pytest.mark.parametrize(
    ("model", "pose"),
    [
        ("translation", {}),
        ("rigid", {"degrees": -170}),
        ("similarity", {"degrees": 100, "scale": 1.25}),
        ("affine", {"degrees": 25, "scale": 0.85, "distortion": (0.08, -0.06, 0, 0)}),
        ("projective", {"degrees": -25, "distortion": (0.05, 0.05, 0.06, -0.04)}),
    ],
)
def test_each_model_is_found_from_afar(model, pose, implementation):
    truth = np.array([np.eye(3), motion(SIZE, 30.3, -20.6, **pose)])
    found = assert_registers(noisy(film(PICTURE, truth, SIZE), 0.002), truth, 0.15, model=model)
    assert (found.matrices[:, 2, 2] == 1).all()
    assert bool(found.matrices[1, 2, :2].any()) == (model == "projective")


@pytest.mark.parametrize("position", [3, -1, np.int64(2)])
def test_the_reference_may_be_any_frame(position, monkeypatch):
    monkeypatch.setattr(frames_module, "_MAX_CHUNK_FRAMES", 2)
    frames, truth = movie(7, jumps=(2, 5))
    relative = truth @ np.linalg.inv(truth[position])
    found = assert_registers(frames, relative, reference=position)
    assert torch.equal(found.matrices[position].cpu(), torch.eye(3))
    assert torch.equal(found.align(frames)[position], torch.from_numpy(frames[position]))


def test_the_reference_may_be_an_image_in_other_units():
    frames, truth = movie(jumps=(0,))
    image = (film(PICTURE, [np.eye(3)], SIZE)[0] * 4000 + 100).astype(np.uint16)
    assert_registers(frames, truth, reference=image)


def test_frames_that_do_not_fit_are_marked_and_derail_no_other(implementation):
    frames, truth = movie(9, jumps=(4,))
    frames[1] = 0.3
    frames[4] = np.random.default_rng(0).random(SIZE)
    frames[5] = film(clouds(200, seed=5), truth[:1], SIZE)[0]
    found = mt.register(frames)
    fits = found.converged.numpy()
    assert np.flatnonzero(~fits).tolist() == [1, 4, 5]
    assert corner_errors(found.matrices, truth, SIZE)[fits].max() < 0.25
    assert torch.equal(found.matrices[~fits], found.matrices[[0, 3, 3]])
    assert not found.score[~fits].any()


def lattice(detail):
    """A texture with a period of 16 pixels, and so much ``detail`` that does not repeat."""
    return np.tile(clouds(64)[:16, :16], (23, 23))[:360, :360] + detail * PICTURE


def test_a_jump_by_one_period_of_a_texture_is_seen():
    truth = np.array([motion(SIZE, x) for x in (0, 0.5, 1, 17, 17.5)])
    assert_registers(noisy(film(lattice(0.5), truth, SIZE)), truth)


def test_an_exact_repeat_is_followed_from_frame_to_frame():
    truth = np.array([motion(SIZE, 2.5 * time, time) for time in range(16)])
    assert_registers(noisy(film(lattice(0), truth, SIZE), 0.003), truth)


def test_drift_may_leave_less_than_half_of_the_overlap():
    truth = np.array([motion(SIZE, 8 * time, -2 * time, time) for time in range(10)])
    assert_registers(noisy(film(PICTURE, truth, SIZE), 0.003), truth)


def test_spots_with_photon_noise_hot_pixels_and_light_that_stay_with_the_camera():
    rng = np.random.default_rng(0)
    truth = drift(rng, 6, SIZE, jumps=(3,), jump=(20, 25))
    photons = (100 + 600 * film(spots(rng, 300, 200), truth, SIZE)) * vignette(SIZE, 0.7)
    frames = rng.poisson(photons).astype(np.uint16) + 30000
    rows, columns = rng.integers(90, size=(2, 12))
    frames[:, rows, columns] = frames[:, rows[0], columns[0] + 1] = 65535
    frames[:, columns[:4], rows[:4]] = 0
    found = mt.register(frames)
    assert found.converged.all()
    assert corner_errors(found.matrices, truth, SIZE).max() < 0.15


def test_a_smooth_noisy_picture_is_finished_on_a_coarser_level(monkeypatch):
    size = (192, 192)
    truth = drift(np.random.default_rng(1), 12, size, step=0.5)
    frames = noisy(film(cv2.GaussianBlur(PICTURE, (0, 0), 6), truth, size), 0.15, 1)
    errors = corner_errors(mt.register(frames).matrices, truth, size)
    monkeypatch.setattr("manitorch.stacks.precision.noise_variance", lambda _: 0.0)
    assert errors.mean() < 0.8 * corner_errors(mt.register(frames).matrices, truth, size).mean()


@pytest.mark.parametrize("size", [(32, 32), (33, 201), (700, 900)])
def test_any_size(size):
    truth = np.array([np.eye(3), motion(size, size[1] / 9, -size[0] / 9, 4)])
    assert_registers(noisy(film(PICTURE, truth, size), 0.002), truth)


def test_all_channels_count(implementation):
    # Each has stripes in one direction, so neither alone gives the motion.
    stripes = np.broadcast_to(PICTURE[0], PICTURE.shape)
    frames, truth = movie(3, picture=np.stack([stripes, 5 + stripes.T]), jumps=(2,))
    assert_registers(frames, truth)


def test_a_single_frame_is_its_own_reference():
    found = mt.register(PICTURE[None, :32, :32])
    assert torch.equal(found.matrices, torch.eye(3, dtype=torch.float64)[None])
    assert found.converged.tolist() == [True]


class Lazy:
    def __init__(self, values):
        self.values, self.shape, self.largest_read = values, values.shape, 0

    def __getitem__(self, rows):
        assert rows.step is None
        assert 0 <= rows.start < rows.stop <= self.shape[0]
        self.largest_read = max(self.largest_read, rows.stop - rows.start)
        return self.values[rows]


def test_every_kind_of_stack_gives_the_same_matrices(tmp_path, monkeypatch):
    monkeypatch.setattr(frames_module, "_MAX_CHUNK_FRAMES", 2)
    frames = (movie(5, (48, 48))[0].clip(0, 1) * 255).astype(np.uint8)
    expected = mt.register(frames, reference=3).matrices
    np.save(tmp_path / "frames.npy", frames.astype(">i2"))
    tensor, lazy = torch.from_numpy(frames), Lazy(frames)
    with h5py.File(tmp_path / "frames.h5", "w") as file:
        for stack in (
            lazy,
            file.create_dataset("frames", data=frames.astype(np.uint32) + 2**31),
            np.load(tmp_path / "frames.npy", mmap_mode="r"),
            list(frames),
            (frames.astype(np.int32) - 128) * 2**24,
            tuple(tensor.half()),
            tensor.mT.contiguous().mT[:, None],
            tensor.float().mul(1e-30).requires_grad_(),
            tensor.double() + 1e12,
        ):
            found = mt.register(stack, reference=3)
            torch.testing.assert_close(found.matrices.float(), expected, atol=1e-3, rtol=0)
            assert found.align(stack).shape[0] == 5
    assert lazy.largest_read == 2
    assert found.matrices.dtype == found.score.dtype == torch.float64


def test_align_draws_what_opencv_does_with_other_channels():
    frames, _ = movie(3, jumps=(2,))
    found = mt.register(frames, model="projective")
    others = np.stack([frames + 1, 3 - frames], axis=1)
    aligned = found.align(others).numpy()
    options = {"dsize": SIZE[::-1], "flags": cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP}
    for frame, matrix, ours in zip(others, found.matrices.numpy(), aligned, strict=True):
        coverage = cv2.warpPerspective(np.ones(SIZE, np.float32), matrix, **options)
        for plane, our_plane in zip(frame, ours, strict=True):
            expected = cv2.warpPerspective(plane, matrix, **options)
            assert np.abs(our_plane - expected)[coverage == 1].max() < 0.005
            assert not our_plane[coverage == 0].any()
            assert our_plane[our_plane != 0].min() >= plane.min() - 1e-6  # no dark fringe


def test_align_has_gradients():
    matrices = torch.tensor(np.array([np.eye(3), motion((5, 6), 0.3, -1.2, 20)]))
    found = mt.Registration(matrices, torch.ones(2), torch.ones(2, dtype=torch.bool))
    assert torch.autograd.gradcheck(found.align, torch.rand(2, 5, 6).double().requires_grad_())


def with_nan(frames):
    frames = frames.copy()
    frames[2, 5, 5] = np.nan
    return frames


STACK = film(PICTURE, [np.eye(3)] * 3, (32, 32))


@pytest.mark.parametrize(
    ("frames", "options", "error", "message"),
    [
        (STACK[0], {}, ValueError, r"\(T, H, W\) or \(T, C, H, W\)"),
        (STACK[:0], {}, ValueError, "empty"),
        ([], {}, ValueError, "empty"),
        (np.stack([STACK] * 3, axis=-1), {}, ValueError, "channels last"),
        (STACK[:, :8], {}, ValueError, "16 pixels each way"),
        (with_nan(STACK), {}, ValueError, r"frames\[2\] holds NaN"),
        (STACK * 1j, {}, TypeError, "complex"),
        (np.ma.masked_greater(STACK, 0.5), {}, ValueError, "masked"),
        ([STACK[0], STACK[1, :20]], {}, ValueError, "each frame must have the shape"),
        ("stack.tif", {}, TypeError, "is a path"),
        (iter(STACK), {}, TypeError, "a list of frames"),
        (STACK * 0 + 3, {}, ValueError, "reference is blank"),
        (STACK, {"model": "euclidean"}, ValueError, "unknown model"),
        (STACK, {"reference": -4}, ValueError, "only 3 frames"),
        (STACK, {"reference": 1.0}, TypeError, "a position in frames or an image"),
        (STACK, {"reference": STACK[0, :20]}, ValueError, "use Locator"),
        (STACK, {"reference": with_nan(STACK)[2]}, ValueError, "reference.* holds NaN"),
    ],
)
def test_bad_input_is_named(frames, options, error, message):
    with pytest.raises(error, match=message):
        mt.register(frames, **options)


def test_align_refuses_another_stack():
    found = mt.register(STACK)
    for other in (STACK[:2], STACK[:, :20], np.stack([STACK] * 3, axis=-1)):
        with pytest.raises(ValueError, match="3 frames of 32 x 32 were registered"):
            found.align(other)


@pytest.mark.slow
def test_a_second_device_agrees_with_the_cpu(simulated):
    frames = torch.from_numpy(movie(4, (64, 80), jumps=(2,), jump=(15, 90))[0])
    expected = mt.register(frames, reference=1, model="similarity")
    torch.set_deterministic_debug_mode("error")
    try:
        with simulated.like_mps():
            moved = frames.to(simulated.DEVICE)
            found = mt.register(moved, reference=1, model="similarity")
            aligned = found.align(moved)
    finally:
        torch.set_deterministic_debug_mode("default")
    assert found.matrices.device == found.converged.device == aligned.device == moved.device
    assert corner_errors(array(found.matrices), expected.matrices, (64, 80)).max() < 0.05
    assert (aligned.cpu() - expected.align(frames)).abs().median() < 1e-3
