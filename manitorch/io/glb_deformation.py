"""Applying a GLB file's default morph weights and its skins, which trimesh ignores."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy import ndarray

from manitorch.core.limits import require_mesh_fits
from manitorch.io.glb_accessors import FLOAT32, Accessors

_Object = dict[str, Any]  # of the file's JSON


def apply_deformations(document: _Object, accessors: Accessors) -> None:
    """Replace the mesh of each morphed or skinned node by a rigid one of the same shape."""
    nodes = document.get("nodes", [])
    scene = document.get("scenes", [{}])[document.get("scene", 0)]
    in_scene = _world_matrices(nodes, scene.get("nodes", ()))
    children = {child for node in nodes for child in node.get("children", ())}
    world = _world_matrices(nodes, set(range(len(nodes))) - children) | in_scene
    vertex_count = 0
    for index in in_scene:
        node = nodes[index]
        mesh = document["meshes"][node["mesh"]] if "mesh" in node else {}
        weights = node.get("weights", mesh.get("weights", ()))
        if not mesh or not (any(weights) or "skin" in node):
            continue
        del node["mesh"]
        for primitive in mesh["primitives"]:
            positions = _morph(primitive, weights, accessors)
            vertex_count += len(positions)
            require_mesh_fits(vertex_count // 3)
            matrices = world[index]
            if "skin" in node:
                joints = _joint_matrices(document["skins"][node["skin"]], world, accessors)
                matrices = _blend(joints, primitive["attributes"], world[index], accessors)
            positions = (matrices[..., :3, :3] @ positions[..., None])[..., 0]
            _add_to_scene(primitive, positions + matrices[..., :3, 3], scene, accessors)


def _world_matrices(nodes: list[_Object], roots: Iterable[int]) -> dict[int, ndarray]:
    """The global transform of each of these nodes and of their descendants."""
    world = {}
    pending = [(root, np.eye(4)) for root in roots]
    while pending:
        index, parent = pending.pop()
        if index not in world:
            world[index] = parent @ _local_matrix(nodes[index])
            pending += [(child, world[index]) for child in nodes[index].get("children", ())]
    return world


def _local_matrix(node: _Object) -> ndarray:
    from trimesh.transformations import quaternion_matrix

    if "matrix" in node:
        return np.reshape(node["matrix"], (4, 4)).T
    x, y, z, w = node.get("rotation", (0, 0, 0, 1))
    matrix = quaternion_matrix([w, x, y, z])
    matrix[:3, :3] *= node.get("scale", 1)
    matrix[:3, 3] = node.get("translation", 0)
    return matrix


def _morph(primitive: _Object, weights: Iterable[float], accessors: Accessors) -> ndarray:
    """The positions, plus the weighted displacements of the morph targets."""
    positions = accessors.read(primitive["attributes"]["POSITION"], 3).astype(np.float64)
    for weight, target in zip(weights, primitive.get("targets", ()), strict=False):
        if weight and "POSITION" in target:
            positions += weight * accessors.read(target["POSITION"], 3).astype(np.float64)
    return positions


def _joint_matrices(skin: _Object, world: dict[int, ndarray], accessors: Accessors) -> ndarray:
    joints = np.stack([world[joint] for joint in skin["joints"]])
    if "inverseBindMatrices" not in skin:
        return joints
    by_columns = accessors.read(skin["inverseBindMatrices"], 16).reshape(-1, 4, 4)
    return joints @ by_columns[: len(joints)].transpose(0, 2, 1)


def _blend(joints: ndarray, attributes: _Object, unbound: ndarray, accessors: Accessors) -> ndarray:
    """Each vertex's weighted mean of its joints' matrices, or ``unbound`` if it has no weight."""
    matrices = np.zeros((1, 4, 4))
    for number in itertools.count():
        if f"JOINTS_{number}" not in attributes:
            break
        indices = accessors.read(attributes[f"JOINTS_{number}"], 4)
        weights = accessors.read(attributes[f"WEIGHTS_{number}"], 4)
        indices[weights == 0] = 0  # an unused slot may hold any index
        for slot in range(4):
            matrices = matrices + weights[:, slot, None, None] * joints[indices[:, slot]]
    matrices[matrices[:, 3, 3] == 0] = unbound
    return matrices / matrices[:, 3:, 3:]  # the last entry is the sum of the weights


def _add_to_scene(
    primitive: _Object, positions: ndarray, scene: _Object, accessors: Accessors
) -> None:
    """Add a root node that holds the primitive, at these global positions."""
    meshes, nodes = accessors.document["meshes"], accessors.document["nodes"]
    origin = positions[0]  # float32 would distort a shape that is far from the origin
    moved = accessors.add(positions - origin, FLOAT32, "VEC3")
    attributes = primitive["attributes"] | {"POSITION": moved}
    scene["nodes"].append(len(nodes))
    nodes.append({"mesh": len(meshes), "translation": origin.tolist()})
    meshes.append({"primitives": [primitive | {"attributes": attributes}]})
