import numpy as np
import pytest
import torch
import trimesh

import manitorch as mt
from manitorch.io.meshes import as_colored_mesh
from manitorch.render.remeshing import Remesher
from tests.helpers import array, assert_close


def colored_by_position(mesh):
    mesh.visual.vertex_colors = (127.5 * (mesh.vertices + 1)).round().astype(np.uint8)
    return mesh


def remesh(vertices, faces, appearance, max_faces, max_edge):
    surface = Remesher(vertices, faces, appearance)
    surface.simplify(max_faces)
    return surface.colored(max_edge)


def remeshed(mesh, **limits):
    vertices, faces, colors = remesh(*as_colored_mesh(mesh), **limits)
    return trimesh.Trimesh(array(vertices), faces.numpy(), process=False), array(colors)


@pytest.mark.parametrize(
    "mesh",
    [trimesh.creation.box((2, 2, 2)), trimesh.creation.cylinder(0.5, 2, sections=200)],
    ids=["large faces", "slivers"],
)
def test_splitting_keeps_the_surface_and_its_colours_in_few_faces(mesh):
    result, colors = remeshed(colored_by_position(mesh), max_faces=1000, max_edge=0.2)
    assert_close([result.area, result.volume], [mesh.area, mesh.volume], 1e-9)
    assert result.edges_unique_length.max() < 0.3
    assert len(result.faces) < 8 * mesh.area / 0.2**2 + 12 * len(mesh.faces)
    assert_close(colors, (result.triangles_center + 1) / 2, 0.005)


def test_a_dense_mesh_keeps_its_shape_and_colours():
    ball = colored_by_position(trimesh.creation.icosphere(4))
    result, colors = remeshed(ball, max_faces=400, max_edge=1)
    assert 300 < len(result.faces) <= 400
    assert_close(result.volume, ball.volume, rtol=0.03)
    assert_close(colors, (result.triangles_center + 1) / 2, 0.04)


def test_a_model_of_many_open_parts_is_not_torn(data):
    vertices, faces = mt.load_mesh(data / "psb8" / "bottle" / "m493.off")
    simple = remesh(vertices, faces, None, max_faces=1000, max_edge=1)[:2]
    assert len(simple[1]) < len(faces) / 3
    angles = torch.tensor([[0.0, 0, 0], [0.7, 0.5, 0.2]])
    before, after = (
        mt.ObjectManifold(mesh).float()(angles) for mesh in ((vertices, faces), simple)
    )
    assert (before * after).sum((1, 2)).min() > 0.97
