import cv2
import numpy as np
import pytest
import torch
import trimesh

import manitorch as mt
from manitorch.plot.objects import render_poses
from manitorch.plot.scenes import render_detections
from tests.helpers import array, assert_close, blob, chirp, circle, noisy, pattern_manifold, placed


def colour():
    return placed(
        mt.PatternManifold(torch.stack([blob(variant=v) for v in range(3)]), normalize="zncc")
    )


@pytest.mark.parametrize("kind", [pattern_manifold, colour, chirp, circle])
def test_every_figure_draws_for_every_kind_of_signal(kind):
    manifold = kind()
    signals = noisy(manifold, 30)[1]
    bank = mt.discretize({"$a": manifold, "b$_$": kind()}, 4, method="random")
    figures = (
        mt.plot.templates(bank, 3),
        mt.plot.cells(bank, signals, "b$_$"),
        mt.plot.cells(bank),
        mt.plot.matches(bank, signals.split(1), True, 2),
    )
    assert [len(figure.axes) for figure in figures] == [3, *[len(manifold.domain)] * 2, 6]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)


def test_figures_show_the_banks_numbers():
    manifold = pattern_manifold(shift_y=None)
    signals = noisy(manifold, 50)[1]
    bank = mt.discretize(manifold, 5, signals=signals, method="remd")
    assert_close(mt.plot.convergence(bank).axes[0].lines[0].get_ydata(), bank.history.errors)
    assert_close(mt.plot.cells(bank).axes[0].collections[0].get_offsets(), bank.params)
    nearest = bank.match(manifold(manifold.domain.grid((100, 100)))).index.view(100, 100).T
    assert_close(mt.plot.cells(bank).axes[0].images[0].get_array(), nearest)
    query, match, residual = (
        a.images[0].get_array() for a in mt.plot.matches(bank, signals, limit=1).axes
    )
    assert_close(query - match, residual)
    template = array(bank.templates[bank.match(signals).index[0]])
    assert_close(match / match.max(), template / template.max())


def test_accuracy_draws_means_and_standard_errors_by_budget():
    figure = mt.plot.accuracy({"auto": {8: [0.6, 0.8], 4: 0.5}})
    assert_close(figure.axes[0].lines[0].get_xydata(), [[4, 0.5], [8, 0.7]])
    assert_close(figure.axes[0].collections[0].get_segments()[1], [[8, 0.6], [8, 0.8]])


def test_a_bank_without_history_is_refused():
    with pytest.raises(ValueError, match="no history"):
        mt.plot.convergence(mt.discretize(circle(), 3, method="grid"))


def two_boxes():
    columns = [
        [60, 200],
        [50, 80],
        [0, torch.pi / 2],
        [1, 1],
        [0.91, 0.8],
        [0, 1],
        [40, 40],
        [20, 20],
    ]
    return mt.Detections(*map(torch.tensor, columns))


def test_detections_are_drawn_in_the_scenes_pixels():
    scene = torch.linspace(0, 0.9, 260).expand(130, 260)
    figure = mt.plot.detections(scene, two_boxes(), ["nut", "$bolt_$"])
    (axes,) = figure.axes
    boxes = [path.vertices[:4] for path in axes.collections[0].get_paths()]
    assert_close(boxes[0], [[40, 40], [80, 40], [80, 60], [40, 60]])
    assert_close(boxes[1], [[190, 100], [190, 60], [210, 60], [210, 100]], 1e-4)
    assert [text.get_text() for text in axes.texts] == ["nut 0.91", "$bolt_$ 0.80"]
    assert_close(axes.images[0].get_array()[..., 0], 255 * scene, 0.51)
    assert figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="names has 1 items"):
        mt.plot.detections(scene, two_boxes(), ["nut"])


def test_boxes_and_labels_follow_the_corners(monkeypatch):
    tilted = [[40, 60], [70, 30], [90, 50], [50, 90]]
    upside_down = [[200, 100], [160, 60], [170, 20], [220, 40]]
    monkeypatch.setattr(mt.Detections, "corners", torch.tensor([tilted, upside_down]).float())
    (axes,) = mt.plot.detections(torch.zeros(130, 260), two_boxes()).axes
    assert_close(axes.collections[0].get_paths()[0].vertices[:4], tilted)
    assert_close([text.get_position() for text in axes.texts], [[55, 45], [180, 80]])
    assert_close([text.get_rotation() for text in axes.texts], [45, 315], 1e-3)


def test_patterns_that_share_a_name_are_drawn_as_one_class():
    (axes,) = mt.plot.detections(torch.zeros(130, 260), two_boxes(), ["logo", "logo"]).axes
    assert [text.get_text() for text in axes.texts] == ["0.91", "0.80"]
    assert len({text.get_color() for text in axes.texts}) == 1


@pytest.mark.parametrize("shape", [(3, 131, 257), (2, 999, 333), (1, 101, 2203), (2203, 2001)])
def test_a_scene_of_any_depth_and_size_fills_its_drawing(shape):
    scene = np.zeros(shape, np.uint16) + 900
    scene[..., -9:, :] = 4000
    pixels = np.array(render_detections(scene, two_boxes()))
    assert pixels.shape == (*shape[-2:], 3)
    assert (pixels[0, 0].tolist(), pixels[-1, -1].tolist()) == ([0] * 3, [255] * 3)
    assert (pixels[50:60, 80, 1] > pixels[50:60, 80, 0]).all()
    (axes,) = mt.plot.detections(scene, two_boxes()).axes
    assert axes.axis() == (-0.5, shape[-1] - 0.5, shape[-2] - 0.5, -0.5)
    assert_close(axes.images[0].get_extent(), axes.axis(), 1)


def assert_shows(axes, signal):
    shown = axes.images[0].get_array()
    assert_close(shown / shown.max(), array(signal / signal.max()), 1e-3)


def test_templates_are_shown_in_the_order_of_their_parameters():
    manifold = pattern_manifold(shift_x=None, shift_y=None)
    figure = mt.plot.templates(mt.Bank.from_params(manifold, [[2.0], [-1.0], [0.5]]))
    assert [axes.get_title().strip() for axes in figure.axes] == ["1", "2", "0"]
    for axes, signal in zip(figure.axes, manifold([[-1.0], [0.5], [2.0]]), strict=True):
        assert_shows(axes, signal)


def test_a_refined_match_and_a_projection_are_drawn_at_the_true_pose():
    manifold = pattern_manifold(shift_y=None)
    bank = mt.Bank.from_params(manifold, [[0.0, 0.0]])
    pose = [[0.4, -1.0]]
    query = manifold(pose)
    assert_shows(mt.plot.matches(bank, query, refine=True).axes[1], query[0])
    assert_close(mt.plot.cells(bank, query).axes[0].collections[0].get_offsets(), pose, 1e-3)


CAMERA = np.array([[400.0, 0, 150], [0, 420, 110], [0, 0, 1]])
CUBOID = trimesh.creation.box((3, 2, 1))
ROTATION = cv2.Rodrigues(np.array([0.5, -0.6, 0.3]))[0]


@pytest.fixture(scope="module")
def estimator():
    return mt.PoseEstimator({"$box$": CUBOID}, size=64)


def cuboids_at(*translations):
    count = len(translations)
    rotation = torch.tensor(ROTATION).expand(count, 3, 3)
    score, label = torch.full((count,), 0.75), torch.zeros(count, dtype=torch.long)
    return mt.Poses(rotation, torch.tensor(translations).view(count, 3), score, label)


def test_a_pose_is_drawn_where_opencv_projects_it(estimator):
    def project(points):
        return cv2.projectPoints(points, ROTATION, (1.0, -0.5, 12.0), CAMERA, None)[0][:, 0]

    poses = cuboids_at((1, -0.5, 12))
    (axes,) = mt.plot.poses(estimator, torch.zeros(3, 240, 320), CAMERA, poses).axes
    hull = cv2.convexHull(project(CUBOID.vertices).astype(np.float32))
    (outline,) = axes.collections[0].get_paths()
    assert max(abs(cv2.pointPolygonTest(hull, point, True)) for point in outline.vertices) < 1.5
    assert [text.get_text() for text in axes.texts] == ["$box$: 0.75"]
    pixels = np.array(render_poses(estimator, torch.zeros(240, 320), CAMERA, poses))
    for channel, (x, y) in enumerate(np.rint(project(np.eye(3))).astype(int)):
        assert pixels[y - 1 : y + 2, x - 1 : x + 2].sum((0, 1)).argmax() == channel


@pytest.mark.parametrize("translations", [[], [(4.5, 3, 12), (-40, 0, 12)]])
def test_poses_never_move_the_photographs_limits(estimator, translations):
    figure = mt.plot.poses(estimator, torch.zeros(240, 320), CAMERA, cuboids_at(*translations))
    (axes,) = figure.axes
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert axes.axis() == (-0.5, 319.5, 239.5, -0.5)
    assert (len(axes.images), len(axes.collections)) == (1, len(translations))
