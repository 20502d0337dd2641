import json
import struct

import numpy as np
import pytest
import torch
import trimesh

import manitorch as mt
from tests.helpers import assert_close, toy_mesh

CORNERS = "0 0 0\n2 0 0\n2 1 0\n0 1 0\n0 0 3\n"
FACET = "facet normal 0 0 1\nouter loop\nvertex {}\nvertex {}\nvertex {}\nendloop\nendfacet\n"
PLY_HEAD = (
    "ply\nformat {} 1.0\ncomment café\nelement vertex 5\nproperty float x\nproperty float y\n"
    "property float z\nelement face 2\nproperty list uchar int vertex_indices\nend_header\n"
)
# A 2 x 1 rectangle and a triangle of area 3.
TEXTS = {
    ".off": f"OFF\n# café\n5 2 0\n{CORNERS}4 0 1 2 3\n3 0 1 4\n",
    ".obj": "# café\no pièce\n"
    + "".join(f"v {row}\n" for row in CORNERS.splitlines())
    + "vt 0 0\nusemtl é\nf 1/1 2/1 3/1 4/1\nf -5 -4 -1\n",
    ".ply": PLY_HEAD.format("ascii") + f"{CORNERS}4 0 1 2 3\n3 0 1 4\n",
    ".stl": "solid pièce\n"
    + "".join(
        FACET.format(*(CORNERS.splitlines()[int(i)] for i in f)) for f in ("012", "023", "014")
    )
    + "endsolid pièce\n",
}
SAVES = {
    "plain": lambda text: text.encode(),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "Latin-1": lambda text: text.encode("latin-1"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "no last newline": lambda text: text.rstrip().encode(),
    "blank lines and tabs": lambda text: text.replace("\n", " \n\n").replace(" 0", "\t0").encode(),
}


def area(mesh):
    return trimesh.Trimesh(*(part.numpy() for part in mesh), process=False).area


def face_normals(mesh):
    return trimesh.Trimesh(*(part.numpy() for part in mesh), process=False).face_normals


def load_bytes(folder, name, content):
    (folder / name).write_bytes(content)
    return mt.load_mesh(folder / name)


@pytest.mark.parametrize("suffix", TEXTS)
@pytest.mark.parametrize("save", SAVES)
def test_text_files_load_however_they_were_saved(tmp_path, suffix, save):
    mesh = load_bytes(tmp_path, "pièce" + suffix.upper(), SAVES[save](TEXTS[suffix]))
    assert_close(area(mesh), 5)
    assert sorted(face_normals(mesh).tolist()) == [[0, -1, 0], [0, 0, 1], [0, 0, 1]]


@pytest.mark.parametrize(("order", "name"), [("<", "little"), (">", "big")])
def test_a_binary_ply_may_mix_triangles_and_quads(tmp_path, order, name):
    content = PLY_HEAD.format(f"binary_{name}_endian").encode()
    content += np.array(CORNERS.split(), f"{order}f4").tobytes()
    content += struct.pack(f"{order}B4iB3i", 4, 0, 1, 2, 3, 3, 0, 1, 4)
    assert_close(area(load_bytes(tmp_path, "a.ply", content)), 5)


def test_off_edges_and_stl_padding_are_ignored(tmp_path):
    with_edge = TEXTS[".off"].replace("5 2 0", "5 2 1") + "0 1\n"
    assert_close(area(load_bytes(tmp_path, "a.off", with_edge.encode())), 5)
    padded = trimesh.creation.box().export(file_type="stl") + bytes(7)
    assert_close(area(load_bytes(tmp_path, "a.stl", padded)), 6)


def test_negative_obj_indices_count_from_their_line(tmp_path):
    text = "v 0 0 0\nv 1 0 0\nv 0 1 0\nf -3 -2 -1\nv 0 0 0\nv 4 0 0\nv 0 4 0\nf -3 -2 -1\n"
    assert_close(area(load_bytes(tmp_path, "a.obj", text.encode())), 8.5)


@pytest.mark.parametrize("save", SAVES)
def test_obj_statements_continue_over_any_number_of_lines(tmp_path, save):
    text = TEXTS[".obj"].replace("f 1/1 2/1 3/1 4/1", "f\\\n1/1 \\\n  2/1\\\n3/1 \\ \n4/1")
    text = text.replace("v 2 1 0", "v 2 \\\n1 \\\n0").replace("f -5 -4", "f -5 \\\n-4 \\\n")
    text = text.replace("o pièce", "mtllib C:\\parts\\").replace("usemtl é", "# C:\\")
    assert_close(area(load_bytes(tmp_path, "a.obj", SAVES[save](text))), 5)


def test_bodies_of_a_scene_keep_their_positions(tmp_path):
    scene = trimesh.Scene()
    for x in (0, 10):
        scene.add_geometry(
            trimesh.creation.box(), transform=trimesh.transformations.translation_matrix([x, 0, 0])
        )
    vertices, faces = load_bytes(tmp_path, "a.glb", scene.export(file_type="glb"))
    assert (len(faces), vertices[:, 0].min(), vertices[:, 0].max()) == (24, -0.5, 10.5)


def glb(arrays, primitives, accessors=None, stride=None, weights=None, **tree):
    """A file of one mesh. ``accessors`` adds fields to those of some arrays."""
    codes = {"float32": 5126, "uint16": 5123, "int16": 5122, "uint8": 5121}
    types = {(): "SCALAR", (4, 4): "MAT4"}
    tree = {"nodes": [{"mesh": 0}], "scenes": [{"nodes": [0]}], **tree}
    mesh = {"primitives": primitives} | ({"weights": weights} if weights else {})
    tree |= {"asset": {"version": "2.0"}, "meshes": [mesh]}
    tree["bufferViews"], tree["accessors"], binary = [], [], b""
    for index, values in enumerate(arrays):
        view = {"buffer": 0, "byteOffset": len(binary), "byteLength": values.nbytes}
        tree["bufferViews"].append(view | ({"byteStride": stride} if stride else {}))
        tree["accessors"].append(
            {"bufferView": index, "componentType": codes[values.dtype.name], "count": len(values)}
            | {"type": types.get(values.shape[1:], "VEC3"), **(accessors or {}).get(index, {})}
        )
        binary += values.tobytes() + bytes(-values.nbytes % 4)
    text = json.dumps({"buffers": [{"byteLength": len(binary)}], **tree}).encode()
    text += b" " * (-len(text) % 4)
    parts = struct.pack("<I4s", len(text), b"JSON") + text
    parts += struct.pack("<I4s", len(binary), b"BIN\0") + binary
    return struct.pack("<4sII", b"glTF", 2, 12 + len(parts)) + parts


SQUARE = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], "f4")
FAN = {"attributes": {"POSITION": 0}, "mode": 6}


@pytest.mark.parametrize("indexed", [True, False])
@pytest.mark.parametrize(
    ("mode", "order", "added"),
    [(4, [0, 1, 2, 0, 2, 3], 1), (5, [0, 1, 3, 2], 1), (6, [1, 2, 3, 0], 1), (2, [0, 1, 2, 3], 0)],
)
def test_every_kind_of_glb_primitive_counts(tmp_path, mode, order, added, indexed):
    arrays = [
        SQUARE,
        np.array([0, 1, 2, 0, 2, 3], "u2"),
        (SQUARE + 2)[order],
        np.array(order, "u2"),
    ]
    second = {"POSITION": 0} if indexed else {"POSITION": 2}
    primitives = [
        {"attributes": {"POSITION": 0}, "indices": 1},
        {"attributes": second, "mode": mode} | ({"indices": 3} if indexed else {}),
    ]
    mesh = load_bytes(tmp_path, "a.glb", glb(arrays, primitives))
    assert_close(area(mesh), 1 + added)
    assert_close(face_normals(mesh)[:, 2], 1)


def test_glb_positions_may_be_normalized_sparse_or_under_a_camera_node(tmp_path):
    normalized = glb([(SQUARE * 32767).astype("i2")], [FAN], {0: {"normalized": True}})
    assert_close(area(load_bytes(tmp_path, "a.glb", normalized)), 1)
    change = {"count": 1, "indices": {"bufferView": 1, "componentType": 5123}}
    change["values"] = {"bufferView": 2}
    arrays = [SQUARE, np.array([2], "u2"), np.array([[3, 3, 0]], "f4")]
    assert_close(
        area(load_bytes(tmp_path, "a.glb", glb(arrays, [FAN], {0: {"sparse": change}}))), 3
    )
    nodes = [{"camera": 0, "children": [1]}, {"mesh": 0, "scale": [2, 2, 2]}]
    cameras = [{"type": "perspective", "perspective": {"yfov": 1, "znear": 1, "aspectRatio": 1}}]
    under_camera = glb([SQUARE], [FAN], nodes=nodes, cameras=cameras)
    assert_close(area(load_bytes(tmp_path, "a.glb", under_camera)), 4)


def test_glb_positions_may_be_interleaved_and_rotated_by_their_node(tmp_path):
    interleaved = np.pad(SQUARE * 32767, [(0, 0), (0, 1)], constant_values=9).astype("i2")
    quarter_about_z = [{"mesh": 0, "rotation": [0, 0, 0.5**0.5, 0.5**0.5]}]
    content = glb([interleaved], [FAN], {0: {"normalized": True}}, 8, nodes=quarter_about_z)
    vertices, _ = load_bytes(tmp_path, "a.glb", content)
    assert_close(vertices, [[0, 0, 0], [0, 1, 0], [-1, 1, 0], [-1, 0, 0]])


def corners(mesh):
    """The distinct positions that faces use, sorted."""
    vertices, faces = mesh
    return np.unique(vertices[faces.unique()].double().numpy().round(4), axis=0)


def assert_same_corners(mesh, expected):
    assert_close(corners(mesh), np.unique(np.round(expected, 4), axis=0), 1e-4)


@pytest.mark.parametrize(
    ("of_mesh", "of_node", "stretch", "lift"),
    [
        ([0.5, 2], None, 1.5, 2),
        ([0.5, 2], [1, -1], 2, -1),
        (None, [0, 1], 1, 1),
        ([0.5, 2], [0, 0], 1, 0),
        ([0, 0], None, 1, 0),
    ],
)
def test_default_morph_weights_are_applied(tmp_path, of_mesh, of_node, stretch, lift):
    """One target stretches the square along x, and a sparse one lifts its corner 2."""
    arrays = [SQUARE, SQUARE * np.float32([1, 0, 0]), 0 * SQUARE]
    arrays += [np.array([2], "u2"), np.array([[0, 0, 1]], "f4")]
    sparse = {"count": 1, "indices": {"bufferView": 3, "componentType": 5123}}
    sparse["values"] = {"bufferView": 4}
    primitive = FAN | {"targets": [{"POSITION": 1}, {"POSITION": 2}]}
    nodes = [
        {"translation": [0, 0, 5], "children": [1, 2]},
        {"mesh": 0, "scale": [1, 3, 1]} | ({"weights": of_node} if of_node else {}),
        {"mesh": 0, "weights": [0, 0], "translation": [9, 0, 0]},
    ]
    content = glb(arrays, [primitive], {2: {"sparse": sparse}}, weights=of_mesh, nodes=nodes)
    morphed = [[0, 0, 5], [stretch, 0, 5], [stretch, 3, 5 + lift], [0, 3, 5]]
    mesh = load_bytes(tmp_path, "a.glb", content)
    assert_same_corners(mesh, [*morphed, *np.add(SQUARE, [9, 0, 5])])
    assert len(mesh[1]) == 4


@pytest.mark.parametrize("x", [0, 5e6])
@pytest.mark.parametrize(("dtype", "one"), [("f4", 1), ("u1", 255)])
def test_a_skin_places_its_morphed_mesh_whatever_the_nodes_transform(tmp_path, dtype, one, x):
    """Corners 0 and 1 follow joint 0, corner 2 follows joint 1, and corner 3 blends both."""
    inverse_binds = np.stack([np.eye(4, dtype="f4")] * 2)
    inverse_binds[1, 3, :3] = [0, -1, 0]  # stored by columns
    joints = np.array([[0, 1, 0, 0]] * 4, "u1")
    first_weights = np.pad([[1, 0], [1, 0], [0, 1], [0.2, 0]], [(0, 0), (0, 2)])
    second_weights = np.pad([[0, 0], [0, 0], [0, 0], [0, 0.8]], [(0, 0), (0, 2)])
    arrays = [SQUARE, joints, (one * first_weights).astype(dtype)]
    arrays += [(one * second_weights).astype(dtype), inverse_binds, SQUARE]
    weights = {"type": "VEC4", "normalized": one > 1}
    attributes = {"POSITION": 0, "JOINTS_0": 1, "WEIGHTS_0": 2, "JOINTS_1": 1, "WEIGHTS_1": 3}
    nodes = [
        {"mesh": 0, "skin": 0, "scale": [7, 7, 7], "translation": [1, 2, 3]},
        {"matrix": [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 0, x, 0, 10, 1], "children": [2]},
        {"translation": [0, 1, 0], "rotation": [0.5**0.5, 0, 0, 0.5**0.5], "scale": [1, 3, 1]},
    ]
    content = glb(
        arrays,
        [FAN | {"attributes": attributes, "targets": [{"POSITION": 5}]}],
        {1: {"type": "VEC4"}, 2: weights, 3: weights},
        weights=[1],
        nodes=nodes,
        scenes=[{"nodes": [0, 1]}],
        skins=[{"joints": [1, 2], "inverseBindMatrices": 4}],
    )
    expected = [[x, 0, 10], [x + 2, 0, 10], [x + 2, 1, 13], [x, 1.2, 12.4]]
    assert_same_corners(load_bytes(tmp_path, "a.glb", content), expected)


def test_vertices_that_no_joint_holds_follow_their_node(tmp_path):
    weights = np.zeros((4, 4), "f4")
    weights[0, 0] = 1
    content = glb(
        [SQUARE, np.zeros((4, 4), "u1"), weights],
        [FAN | {"attributes": {"POSITION": 0, "JOINTS_0": 1, "WEIGHTS_0": 2}}, FAN],
        {1: {"type": "VEC4"}, 2: {"type": "VEC4"}},
        nodes=[{"mesh": 0, "skin": 0, "scale": [2, 2, 2]}, {"translation": [0, 0, 1]}],
        skins=[{"joints": [1]}],
    )
    assert_same_corners(load_bytes(tmp_path, "a.glb", content), [[0, 0, 1], *(2 * SQUARE)])


@pytest.mark.parametrize(
    ("tree", "message"),
    [
        ({"extensionsRequired": ["EXT_meshopt_compression"]}, "meshopt"),
        ({"extensionsRequired": ["KHR_draco_mesh_compression"]}, "Draco"),
        ({"extensionsUsed": ["EXT_mesh_gpu_instancing"]}, "instancing"),
        ({"buffers": [{"uri": "a.bin", "byteLength": 48}]}, "outside"),
    ],
)
def test_a_glb_that_cannot_be_read_completely_is_refused(tmp_path, tree, message):
    with pytest.raises(ValueError, match=message):
        load_bytes(tmp_path, "a.glb", glb([SQUARE], [FAN], **tree))


@pytest.mark.parametrize("kind", ["off", "ply"])
def test_a_mesh_far_from_the_origin_keeps_its_shape(tmp_path, kind):
    mesh, poses = toy_mesh(), [[0.3, -0.4, 0.2]]
    rows = [f"{x} {y} {z}" for x, y, z in mesh.vertices + np.array([500000.3, 5000000.3, 100])]
    rows += [f"3 {a} {b} {c}" for a, b, c in mesh.faces]
    ply = PLY_HEAD.format("ascii").replace("vertex 5", "vertex 24").replace("face 2", "face 36")
    head = ply if kind == "ply" else "OFF\n24 36 0\n"
    far = load_bytes(tmp_path, f"far.{kind}", (head + "\n".join(rows)).encode())
    for source in (far, tmp_path / f"far.{kind}"):
        torch.testing.assert_close(mt.ObjectManifold(source)(poses), mt.ObjectManifold(mesh)(poses))
    assert far[0].dtype == torch.float64
    assert load_bytes(tmp_path, "near.off", TEXTS[".off"].encode())[0].dtype == torch.float32


@pytest.mark.parametrize("kind", ["off", "ply", "stl", "stl_ascii", "glb"])
def test_a_file_truncated_anywhere_is_refused(tmp_path, kind):
    content = toy_mesh().export(file_type=kind)
    content = content.encode() if isinstance(content, str) else content
    name = f"cut.{kind[:3]}"
    assert_close(area(load_bytes(tmp_path, name, content)), toy_mesh().area, 1e-4)
    for end in np.linspace(0, len(content) - 8, 40).astype(int):
        with pytest.raises(ValueError, match=name):
            load_bytes(tmp_path, name, content[:end])


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        (".off", "2 1 0", "2 nan 0", "NaN"),
        (".obj", "2 1 0", "2 nan 0", "NaN"),
        (".ply", "2 1 0", "2 nan 0", "NaN"),
        (".stl", "2 1 0", "2 inf 0", "NaN"),
        (".off", "0 1 4", "0 1 5", "out of range"),
        (".off", "0 1 4", "0 1 -1", "out of range"),
        (".ply", "0 1 4", "0 1 9", "out of range"),
        (".obj", "-1\n", "6\n", "out of range"),
        (".obj", "-1\n", "0\n", "out of range"),
        (".obj", " -1\n", "", "truncated"),
        (".obj", "-1\n", "-1 \\\n", "truncated"),
        (".obj", "\nf", "\n#", "point cloud"),
        (".off", "5 2 0", "5 2000000000 0", "limit"),
        (".off", "5 2 0", "5 1 0", "more rows"),
        (".ply", "vertex 5", "vertex 5000000000", "limit"),
        (".ply", "float y", "y", "damaged line 'property y'"),
        (".ply", "float y", "flaot y", "damaged line 'property flaot y'"),
        (".ply", "property float y", "proprety float y", "damaged line"),
        (".ply", "list uchar int", "list int", "damaged line"),
        (".ply", "list uchar int", "int", "no list property"),
        (".ply", "element vertex 5\n", "", "damaged line 'property float x'"),
        (".ply", "float y", "float v", "no property y"),
        (".ply", "element face", "element tristrips", "triangle strips"),
        (".ply", "2 1 0", "2 1", "middle of a vertex"),
        (".ply", "4 0 1 2 3", "4 0 1 2", "middle of a face"),
    ],
)
def test_errors_name_the_file_and_the_cause(tmp_path, suffix, old, new, message):
    with pytest.raises(ValueError, match=f"bad{suffix}.*{message}"):
        load_bytes(tmp_path, "bad" + suffix, TEXTS[suffix].replace(old, new).encode())


def test_every_sample_file_loads_or_is_a_point_cloud(data):
    paths = [path for path in data.glob("mesh_formats/*/*") if path.suffix != ".md"]
    assert len(paths) == 30
    for path in paths:
        if path.name.startswith("points_"):
            with pytest.raises(ValueError, match=f"{path.name}.*point cloud"):
                mt.load_mesh(path)
            continue
        assert mt.ObjectManifold(path)([[0.3, 0.4, 0.1]]).any(), path
        assert_close(area(mt.load_mesh(path)), trimesh.load_mesh(path).area, rtol=1e-4)
