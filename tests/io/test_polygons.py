import itertools
import struct

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import manitorch as mt
from tests.helpers import assert_close

# Outlines that run counter-clockwise, and their areas.
CONCAVE = {
    "U": ([(0, 0), (3, 0), (3, 3), (2, 3), (2, 1), (1, 1), (1, 3), (0, 3)], 7),
    "dart": ([(0, 0), (2, 1), (4, 0), (2, 3)], 4),
    "collinear": ([(0, 0), (1, 0), (2, 0), (2, 1), (1, 1), (1, 2), (0, 2), (0, 1)], 3),
    "repeated": ([(0, 0), (2, 0), (2, 1), (1, 1), (1, 1), (1, 2), (0, 2), (0, 0)], 3),
    "keyhole": (
        [(0, 0), (4, 0), (4, 4), (0, 4), (0, 0), (1, 1), (1, 3), (3, 3), (3, 1), (1, 1)],
        12,
    ),
}
PLY_FORMATS = {"ascii": None, "binary_little_endian": "<", "binary_big_endian": ">"}
FACE_PROPERTIES = {
    "list uchar int vertex_indices": lambda face: (f"B{len(face)}i", [len(face), *face]),
    "list ushort float texcoord": lambda face: (
        f"H{2 * len(face)}f",
        [2 * len(face), *[0.5] * 2 * len(face)],
    ),
    "uchar red": lambda face: ("B", [200]),
}


def text(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows).encode()


def ply(kind, vertices, faces, properties):
    header = ["ply", f"format {kind} 1.0", f"element vertex {len(vertices)}"]
    header += [f"property double {axis}" for axis in "xyz"]
    header += [f"element face {len(faces)}", *(f"property {name}" for name in properties)]
    rows = [[("3d", vertex)] for vertex in vertices]
    rows += [[FACE_PROPERTIES[name](face) for name in properties] for face in faces]
    if order := PLY_FORMATS[kind]:
        body = b"".join(struct.pack(order + code, *items) for row in rows for code, items in row)
    else:
        body = text([item for _, items in row for item in items] for row in rows)
    return "\n".join([*header, "end_header\n"]).encode() + body


def load(folder, kind, vertices, faces, properties=("list uchar int vertex_indices",)):
    vertices = np.asarray(vertices).tolist()
    if kind == "obj":
        content = text(["v", *vertex] for vertex in vertices)
        content += text(["f", *np.add(face, 1)] for face in faces)
    elif kind == "off":
        counts = [len(vertices), len(faces), 0]
        content = text([["OFF"], counts, *vertices, *([len(face), *face] for face in faces)])
    else:
        content = ply(kind, vertices, faces, properties)
    path = folder / f"mesh.{'ply' if kind in PLY_FORMATS else kind}"
    path.write_bytes(content)
    return [part.numpy() for part in mt.load_mesh(path)]


def signed_areas(points, triangles):
    """Of the triangles as seen along z."""
    a, b, c = points[triangles].transpose(1, 0, 2)
    return np.cross(b - a, c - a)[:, 2] / 2


@pytest.mark.parametrize("kind", ["obj", "off", *PLY_FORMATS])
@pytest.mark.parametrize("shape", CONCAVE)
def test_a_concave_face_keeps_its_area_and_winding(tmp_path, kind, shape):
    outline, area = CONCAVE[shape]
    flat = np.pad(np.array(outline, float), [(0, 0), (0, 1)])
    random = np.random.default_rng(0)
    warped = flat + np.outer(np.sin(flat @ [5, 7, 0]), [0, 0, 0.05])
    for start, winding in itertools.product(range(len(flat)), (1, -1)):
        face = np.roll(np.arange(len(flat)), start)[::winding].tolist()
        rotation = Rotation.from_rotvec(random.normal(size=3))
        far = rotation.apply(flat) + np.array([5e5, 5e6, 100])
        for vertices in (flat, flat[:, [2, 0, 1]], far, rotation.apply(warped).round(6)):
            areas = winding * signed_areas(flat, load(tmp_path, kind, vertices, [face])[1])
            assert_close([areas.sum(), abs(areas).sum()], area)


def test_convex_faces_stay_fans_in_the_order_of_the_file(tmp_path):
    with_midpoints = [(0, 0), (1, 0), (2, 0), (2, 2), (0, 2), (0, 1)]
    flat = np.pad(np.array(with_midpoints + CONCAVE["dart"][0], float), [(0, 0), (0, 1)])
    vertices = Rotation.from_rotvec([1, 2, 3]).apply(flat).round(6)
    faces = [[0, 1, 2, 3, 4, 5], [6, 7, 8, 9], [3, 4, 0], [0, 1, 2, 1], [2, 3, 4, 0]]
    triangles = load(tmp_path, "obj", vertices, faces)[1].tolist()
    assert triangles[:4] == [[0, 1, 2], [0, 2, 3], [0, 3, 4], [0, 4, 5]]
    assert sorted(map(sorted, triangles[4:6])) == [[6, 7, 9], [7, 8, 9]]
    assert triangles[6:] == [[3, 4, 0], [0, 1, 2], [0, 2, 1], [2, 3, 4], [2, 4, 0]]


def test_a_face_that_is_far_from_planar_stays_a_fan(tmp_path):
    vertices = [[-1, 0, 1], [1, 0, 1], [1, 0, -1], [-1, 0, -1], [0, 1, -1]]
    _, triangles = load(tmp_path, "off", vertices, [range(5)])
    assert triangles.tolist() == [[0, 1, 2], [0, 2, 3], [0, 3, 4]]


@pytest.mark.parametrize("kind", PLY_FORMATS)
@pytest.mark.parametrize("properties", list(itertools.permutations(FACE_PROPERTIES)))
def test_ply_faces_may_differ_in_size_and_hold_other_lists(tmp_path, kind, properties):
    vertices = [[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0], [0, 0, 3]]
    for faces, expected in [
        ([[0, 1, 4], [0, 1, 2, 3]], [[0, 1, 4], [0, 1, 2], [0, 2, 3]]),
        ([[0, 1, 2, 3], [0, 1, 4]], [[0, 1, 2], [0, 2, 3], [0, 1, 4]]),
        # As many bytes as three triangles take.
        ([[0, 1, 4], [0, 1], [0, 1, 2, 3]], [[0, 1, 4], [0, 1, 2], [0, 2, 3]]),
    ]:
        mesh = load(tmp_path, kind, vertices, faces, properties)
        assert [part.tolist() for part in mesh] == [vertices, expected]
