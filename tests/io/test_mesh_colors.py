import copy
import io
import math
import pickle
import struct

import numpy as np
import pytest
import torch
import trimesh
from PIL import Image

import manitorch as mt
from manitorch.io.meshes import as_colored_mesh, as_mesh
from tests.io.test_meshes import SQUARE, glb

pytestmark = pytest.mark.filterwarnings("error")

RED, GREEN, BLUE, YELLOW, GREY = (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 1, 0), (0.8, 0.8, 0.8)
# The centres of the unit square's quadrants, and the colours of the picture there, with y up.
QUADRANTS = [(0.25, 0.75), (0.75, 0.75), (0.25, 0.25), (0.75, 0.25)]
PICTURE_COLORS = [RED, GREEN, BLUE, YELLOW]
PICTURE = (255 * np.uint8([[RED, GREEN], [BLUE, YELLOW]])).repeat(4, 0).repeat(4, 1)
CORNERS = SQUARE[:, :2].tolist()
TRIANGLES = [[0, 1, 2], [0, 2, 3]]
OBJ_SQUARE = "v 0 0 0\nv 1 0 0\nv 1 1 0\nv 0 1 0\nvt 0 1\nvt 1 1\nvt 1 0\nvt 0 0\n"
OBJ_FACE = "f 1/4 2/3 3/2 4/1\n"


def png(pixels=PICTURE):
    stream = io.BytesIO()
    Image.fromarray(pixels).save(stream, "png")
    return stream.getvalue()


def write(folder, files):
    """Returns the path of the first file."""
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / next(iter(files))


def assert_colors(mesh, points, expected, tolerance=1e-3):
    """Checks the colours of a flat mesh at ``(x, y)`` points."""
    vertices, faces, appearance = as_colored_mesh(mesh)
    assert all(map(torch.equal, (vertices, faces), as_mesh(mesh)))
    corners = np.concatenate([vertices[faces][..., :2], np.ones((len(faces), 3, 1))], 2)
    weights = np.array([(*point, 1) for point in points]) @ np.linalg.inv(corners)
    inside = weights.min(2).argmax(0)
    colors = appearance.colors_at(inside, weights[inside, np.arange(len(points))])
    assert colors.dtype == np.float32
    np.testing.assert_allclose(colors, expected, atol=tolerance)


def ply(vertex_properties, vertex_values, face_properties, faces, comments=(), points=CORNERS):
    lines = ["ply", "format ascii 1.0", *comments, f"element vertex {len(points)}"]
    lines += [f"property {p}" for p in ["float x", "float y", "float z", *vertex_properties]]
    lines += [f"element face {len(faces)}", "property list uchar int vertex_indices"]
    lines += [f"property {p}" for p in face_properties] + ["end_header"]
    rows = [[*p, 0, *v] for p, v in zip(points, vertex_values or [()] * len(points), strict=True)]
    return "\n".join(lines + [" ".join(map(str, row)) for row in rows] + faces) + "\n"


def rgb(kind, prefix=""):
    return [f"{kind} {prefix}{name}" for name in ("red", "green", "blue")]


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize(
    ("kind", "code", "scale", "prefix"),
    [
        ("uchar", "B", 255, ""),
        ("ushort", "H", 65535, ""),
        ("int", "i", 255, "diffuse_"),
        ("float", "f", 1, "diffuse_"),
        ("float", "f", 255, ""),
    ],
)
def test_ply_vertex_colors_of_any_scale(tmp_path, kind, code, scale, prefix, binary):
    values = (scale * np.array(PICTURE_COLORS)).tolist()
    content = ply(rgb(kind, prefix), values, [], ["4 0 1 2 3"])
    if binary:
        header = content.replace("ascii", "binary_big_endian").partition("end_header\n")
        rows = [struct.pack(f">3f3{code}", *p, *v) for p, v in zip(SQUARE, values, strict=True)]
        content = "".join(header[:2]).encode() + b"".join(rows) + struct.pack(">B4i", 4, 0, 1, 2, 3)
    path = write(tmp_path, {"a.ply": content})
    assert_colors(path, [*CORNERS, (0.25, 0)], [*PICTURE_COLORS, (0.75, 0.25, 0)])
    assert as_colored_mesh(path)[2].varies.all()


def test_dark_8_bit_colors_stay_dark(tmp_path):
    path = write(tmp_path, {"a.ply": ply(rgb("uchar"), PICTURE_COLORS, [], ["4 0 1 2 3"])})
    assert_colors(path, CORNERS, np.array(PICTURE_COLORS) / 255)


def test_ply_face_colors_follow_their_polygons(tmp_path):
    faces = ["4 0 1 2 3 255 0 0", "3 1 4 2 0 0 51"]
    content = ply(rgb("uchar"), [[255] * 3] * 5, rgb("uchar"), faces, points=[*CORNERS, (2, 0)])
    path = write(tmp_path, {"a.ply": content})
    assert_colors(path, [(0.1, 0.9), (0.9, 0.1), (1.2, 0.2)], [RED, RED, (0, 0, 0.2)])
    assert not as_colored_mesh(path)[2].varies.any()


@pytest.mark.parametrize("names", ["s t", "u v", "texture_u texture_v"])
def test_ply_textures_by_vertex(tmp_path, names):
    properties = [f"float {name}" for name in names.split()]
    content = ply(properties, CORNERS, [], ["4 0 1 2 3"], ["comment TextureFile my é #1.png"])
    path = write(tmp_path, {"a.ply": content, "my é #1.png": png()})
    assert_colors(path, QUADRANTS, PICTURE_COLORS)


def test_ply_textures_by_corner_survive_ear_clipping(tmp_path):
    points = [(1, 0), (0.9, 0.5), (1, 1), (0, 1), (0, 0), (2, 0), (2, 1)]  # the second is concave
    uvs = " ".join(f"{u} {v}" for u, v in points[:5])
    faces = ["3 0 5 6 6 0 0 1 0 1 1 0", f"5 0 1 2 3 4 10 {uvs} 1", "3 0 6 2 0 -1"]
    comments = ["comment TextureFile plain.png", "comment TextureFile a.png"]
    content = ply([], [], ["list uchar float texcoord", "int texnumber"], faces, comments, points)
    path = write(tmp_path, {"a.ply": content, "a.png": png(), "plain.png": png(PICTURE[:2, :2])})
    assert_colors(path, [*QUADRANTS, (1.9, 0.1), (1.1, 0.9)], [*PICTURE_COLORS, RED, GREY])
    assert as_colored_mesh(path)[2].varies.tolist() == [False, True, True, True, False]


@pytest.mark.parametrize("scale", [1, 255])
@pytest.mark.parametrize(
    ("name", "header", "row", "face"),
    [
        ("a.obj", "", "v {} {} 0 {} {} {}\n", "f 1 2 3 4"),
        ("a.off", "COFF\n4 1 0\n", "{} {} 0 {} {} {} 255\n", "4 0 1 2 3"),
        ("a.off", "CNOFF\n4 1 0\n", "{} {} 0 0 0 1 {} {} {} 1\n", "4 0 1 2 3"),
    ],
)
def test_obj_and_off_vertex_colors(tmp_path, name, header, row, face, scale):
    values = np.concatenate([CORNERS, scale * np.array(PICTURE_COLORS)], 1)
    content = header + "".join(row.format(*numbers) for numbers in values) + face
    assert_colors(write(tmp_path, {name: content}), CORNERS, PICTURE_COLORS)


def test_off_face_colors(tmp_path):
    content = "OFF\n4 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3 0 255 0\n"
    assert_colors(write(tmp_path, {"a.off": content}), [(0.9, 0.1), (0.1, 0.9)], [GREY, GREEN])


def test_obj_materials_by_name(tmp_path):
    content = f"mtllib a.mtl b.mtl\n{OBJ_SQUARE}v 2 0 0\nv 2 1 0\nf 2 6 3\nusemtl Material #1\n"
    content += "f 1 2 3\nusemtl Material #2\nf 1 3 4\nusemtl 赤 # a comment\nf 2 5 6\n"
    first = "newmtl Material #1\nKd 1 0 0\nnewmtl Material #2\n\tKd 0.2\nnewmtl unused\nKd ?\n"
    path = write(tmp_path, {"a.obj": content, "a.mtl": first, "b.mtl": "newmtl 赤\nKd 0 0 1 # b"})
    points = [(0.9, 0.1), (0.1, 0.9), (1.9, 0.1), (1.1, 0.9)]
    assert_colors(path, points, [RED, (0.2, 0.2, 0.2), BLUE, GREY])


@pytest.mark.parametrize(
    ("statement", "file", "order"),
    [
        ("a.png", "a.png", [0, 1, 2, 3]),
        ("Maps\\my Picture.PNG", "maps/my picture.png", [0, 1, 2, 3]),
        ('"C:\\Users\\me\\a.png"', "a.png", [0, 1, 2, 3]),
        ("-bm 0.5 -o 0.5 0 0 -blendu on 1 a.png", "1 a.png", [1, 0, 3, 2]),
        ("-s 1 -1 1 a.png", "a.png", [2, 3, 0, 1]),
        ("-clamp on -o 0.5 a.png", "a.png", [1, 1, 3, 3]),
    ],
)
def test_obj_textures_replace_kd(tmp_path, statement, file, order):
    content = f"mtllib my a.mtl\n{OBJ_SQUARE}usemtl m\nf 1/-1 2/-2/1 3/2 4/-4\nvt 0.5 0.5\n"
    material = f"newmtl m\nKd 0.64 0.64 0.64\nmap_Kd {statement}\n"
    path = write(tmp_path, {"a.obj": content, "my a.mtl": material, file: png()})
    assert_colors(path, QUADRANTS, np.array(PICTURE_COLORS)[order])


def textured_obj(folder, material="Kd 0 1 0\nmap_Kd a.png", picture=None, face=OBJ_FACE):
    files = {"a.obj": f"mtllib a.mtl\n{OBJ_SQUARE}usemtl m\n{face}", "a.png": picture or png()}
    return write(folder, files | {"a.mtl": f"newmtl m\n{material}\n"})


@pytest.mark.parametrize("load", [str, mt.load_mesh])
def test_missing_files_warn_once_and_only_for_colors(tmp_path, load):
    path = textured_obj(tmp_path)
    for name, expected in [("a.png", [list(GREEN)]), ("a.mtl", None)]:
        (tmp_path / name).unlink()
        mesh = load(path)
        assert len(as_mesh(mesh)[1]) == 2
        with pytest.warns(UserWarning, match=f"cannot find .*{name}") as caught:
            appearance = as_colored_mesh(mesh)[2]
        assert len(caught) == 1
        assert expected == (appearance and appearance.colors_at([0], np.eye(3)[:1]).tolist())


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ({"picture": png()[:50]}, "texture .*a.png cannot be read"),
        ({"picture": b"text"}, "a.png cannot be read: its format is unknown"),
        ({"material": "Kd 1 0"}, "a.mtl has 'Kd 1 0'"),
        ({"material": "Kd 300 0 0"}, "from 0 to 300"),
        ({"face": "f 1/1 2/2 3/3 4/9"}, "vt index out of range"),
        ({"face": "vt nan 0\nf 1/1 2/2 3/3 4/5"}, "NaN"),
        ({"face": "v 0 0 0 3.5 0 0\nf 1 2 3 4"}, "from 0 to 3.5"),
    ],
)
def test_damaged_colors_are_an_error_only_for_colors(tmp_path, damage, message):
    path = textured_obj(tmp_path, **damage)
    for mesh in (path, mt.load_mesh(path)):
        assert len(as_mesh(mesh)[1]) == 2
        with pytest.raises(ValueError, match=f"colours of .*a.obj cannot be read: .*{message}"):
            as_colored_mesh(mesh)


def test_a_loaded_mesh_is_a_pair_that_carries_its_colors(tmp_path):
    mesh = mt.load_mesh(textured_obj(tmp_path))
    for path in tmp_path.iterdir():
        path.unlink()
    vertices, faces = mesh
    assert mesh._asdict() == {"vertices": vertices, "faces": faces}
    assert mesh[0] is mesh.vertices
    for same in (mesh, pickle.loads(pickle.dumps(mesh)), copy.deepcopy(mesh)):
        assert_colors(same, QUADRANTS, PICTURE_COLORS)
    assert_colors(mesh._replace(vertices=2 * vertices), 2 * np.array(QUADRANTS), PICTURE_COLORS)
    with pytest.raises(ValueError, match="faces, which were changed"):
        as_colored_mesh(mesh._replace(faces=faces.flip(0)))
    assert as_colored_mesh(tuple(mesh))[2] is None


def textured_glb(reference=None, sampler=None, factor=(1, 1, 1, 1), **options):
    """A square whose first set of coordinates shows the picture upright, and second flipped."""
    upright = np.float32([[0, 1], [1, 1], [1, 0], [0, 0]])
    arrays = [SQUARE, upright, SQUARE[:, :2].copy(), np.frombuffer(png(), "u1")]
    attributes = {"POSITION": 0, "TEXCOORD_0": 1, "TEXCOORD_1": 2}
    texture = {"index": 0, **(reference or {})}
    return glb(
        arrays,
        [{"attributes": attributes, "mode": 6, "material": 0, "targets": [{"POSITION": 0}]}],
        {1: {"type": "VEC2"}, 2: {"type": "VEC2"}},
        materials=[
            {"pbrMetallicRoughness": {"baseColorTexture": texture, "baseColorFactor": factor}}
        ],
        textures=[{"source": 0, "sampler": 0}],
        samplers=[sampler or {}],
        **{"images": [{"bufferView": 3, "mimeType": "image/png"}], **options},
    )


def transform(**fields):
    return {"extensions": {"KHR_texture_transform": fields}}


@pytest.mark.parametrize(
    ("reference", "sampler", "order"),
    [
        ({}, {}, [0, 1, 2, 3]),
        ({"texCoord": 1}, {"magFilter": 9728}, [2, 3, 0, 1]),
        (transform(offset=[0.5, 0]), {}, [1, 0, 3, 2]),
        (transform(offset=[0, 0.5]), {"wrapT": 33071}, [2, 3, 2, 3]),
        (transform(offset=[1, 0]), {"wrapS": 33648}, [1, 0, 3, 2]),
        # The extension's own example, which shows the lower left quadrant.
        (transform(offset=[0, 1], rotation=math.pi / 2, scale=[0.5, 0.5]), {}, [2, 2, 2, 2]),
    ],
)
def test_glb_textures(tmp_path, reference, sampler, order):
    sampler = sampler or ({"wrapS": 33071, "wrapT": 33071} if len(set(order)) == 1 else {})
    path = write(tmp_path, {"a.glb": textured_glb(reference, sampler)})
    assert_colors(path, QUADRANTS, np.array(PICTURE_COLORS)[order])


def test_glb_factors_are_linear_and_morphing_keeps_textures(tmp_path):
    path = write(tmp_path, {"a.glb": textured_glb(factor=[0.2140, 1, 1, 1], weights=[1])})
    assert_colors(path, 2 * np.array(QUADRANTS), np.array(PICTURE_COLORS) * (0.5, 1, 1))


def test_glb_images_may_be_files_or_be_missing(tmp_path):
    path = write(tmp_path, {"a.glb": textured_glb(images=[{"uri": "a%20b.png"}])})
    with pytest.warns(UserWarning, match="a b.png"):
        as_colored_mesh(path)
    write(tmp_path, {"a b.png": png()})
    assert_colors(path, QUADRANTS, PICTURE_COLORS)
    mesh = mt.load_mesh(write(tmp_path, {"a.glb": textured_glb(images=[])}))
    with pytest.raises(ValueError, match="materials are malformed"):
        as_colored_mesh(mesh)


def test_glb_primitives_keep_their_own_colors_in_every_node(tmp_path):
    colors = np.uint16([[65535, 0, 0, 65535], [0, 14027, 0, 65535]] * 2)
    shift = np.float32([2, 0, 0])
    primitives = [{"attributes": {"POSITION": index}, "mode": 6} for index in range(3)]
    primitives[1]["attributes"]["COLOR_0"] = 3
    primitives[2]["material"] = 0
    content = glb(
        [SQUARE, SQUARE + shift, SQUARE + 2 * shift, colors],
        [{"attributes": {"POSITION": 0}, "mode": 1}, *primitives],
        {3: {"type": "VEC4", "normalized": True}},
        materials=[{"pbrMetallicRoughness": {"baseColorFactor": [0, 0, 0.2140, 1]}}],
        nodes=[{"mesh": 0}, {"mesh": 0, "translation": [0, 2, 0]}],
        scenes=[{"nodes": [1, 0]}],
    )
    points = [(x, y) for y in (0, 2) for x in (0.5, 2, 3, 2.5, 4.5)]
    expected = [GREY, RED, (0, 0.5, 0), (0.7354, 0.3607, 0), (0, 0, 0.5)]
    assert_colors(write(tmp_path, {"a.glb": content}), points, 2 * expected)


def square(**options):
    return trimesh.Trimesh(SQUARE, TRIANGLES, process=False, **options)


@pytest.mark.parametrize("suffix", [".obj", ".glb"])
def test_trimesh_textures_and_their_exports(tmp_path, suffix):
    material = trimesh.visual.material.PBRMaterial(baseColorTexture=Image.fromarray(PICTURE))
    material = material.to_simple() if suffix == ".obj" else material
    mesh = square(visual=trimesh.visual.TextureVisuals(uv=CORNERS, material=material))
    path = tmp_path / f"a{suffix}"
    mesh.export(path)
    for source in (mesh, path, trimesh.load(path)):
        assert_colors(source, QUADRANTS, PICTURE_COLORS)


def test_trimesh_colors_and_scenes():
    by_vertex = square(vertex_colors=255 * np.uint8(PICTURE_COLORS))
    assert_colors(by_vertex, CORNERS, PICTURE_COLORS)
    by_face = square(face_colors=[[255, 0, 0], [0, 0, 51]]).apply_translation([2, 0, 0])
    scene = trimesh.Scene([square(), by_face])
    assert_colors(scene, [(0.5, 0.2), (2.9, 0.1), (2.1, 0.9)], [GREY, RED, (0, 0, 0.2)])


def test_meshes_without_colors_have_no_appearance(tmp_path):
    meshes = [square(), trimesh.Scene(square()), (SQUARE, TRIANGLES)]
    meshes += [square(vertex_colors=square().visual.vertex_colors)]
    meshes += [square(visual=trimesh.visual.TextureVisuals(uv=CORNERS))]
    for suffix in ("ply", "obj", "off", "stl", "glb"):
        meshes.append(tmp_path / f"a.{suffix}")
        square().export(meshes[-1])
    assert [as_colored_mesh(mesh)[2] for mesh in meshes] == [None] * len(meshes)


@pytest.mark.parametrize("align_corners", [False, True])
def test_pytorch3d_textures_match_its_own_sampling(align_corners):
    pytest.importorskip("pytorch3d", reason="runs in make test-pytorch3d")
    from types import SimpleNamespace

    from pytorch3d.renderer import TexturesUV, TexturesVertex
    from pytorch3d.structures import Meshes

    torch.manual_seed(0)
    faces = torch.tensor([TRIANGLES])
    indices = torch.randint(2, (20,))
    weights = torch.rand(20, 3).softmax(1)
    fragments = SimpleNamespace(
        pix_to_face=indices.view(1, 1, -1, 1), bary_coords=weights.view(1, 1, -1, 1, 3)
    )
    maps, uvs = torch.rand(1, 5, 7, 3), 2 * torch.rand(1, 4, 2) - 0.5
    by_uv = TexturesUV(maps, faces.flip(2), uvs, align_corners=align_corners)
    for textures in (TexturesVertex(torch.rand(1, 4, 3)), by_uv):
        mesh = Meshes(torch.tensor(SQUARE)[None], faces, textures)
        colors = as_colored_mesh(mesh)[2].colors_at(indices.numpy(), weights.numpy())
        np.testing.assert_allclose(colors, mesh.sample_textures(fragments).view(-1, 3), atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [
        "lmo/models/obj_000001.ply",
        *(f"mesh_formats/trimesh/{n}" for n in ("reference.ply", "cubevc.glb")),
    ],
)
def test_real_files_have_the_colors_that_trimesh_reads(data, name):
    _, faces, appearance = as_colored_mesh(data / name)
    body = next(iter(trimesh.load_scene(data / name, process=False).geometry.values()))
    expected = body.visual.vertex_colors[body.faces[:, 1], :3] / 255
    second_corners = (np.arange(len(faces)), np.tile([0, 1, 0], (len(faces), 1)))
    colors = appearance.colors_at(*second_corners)
    np.testing.assert_allclose(colors**2.2 if name.endswith("glb") else colors, expected, atol=0.02)
    np.testing.assert_allclose(
        as_colored_mesh(body)[2].colors_at(*second_corners), colors, atol=0.03
    )
