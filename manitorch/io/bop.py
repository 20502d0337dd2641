"""Reading data sets, and writing results, in the format of the BOP pose estimation benchmark.

Poses are from the mesh's frame to OpenCV's camera frame, in the meshes' units: millimetres.
"""

import contextlib
import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from manitorch.io.files import PathLike, existing_path, files_in, folders_in, images_in

VISIBLE_MASKS = "mask_visib"
_TARGETS = "test_targets_bop19.json"
_MODEL_FOLDERS = ("models", "models_cad")  # T-LESS has only the second
_IMAGE_FOLDERS = ("rgb", "gray")


class Instance(NamedTuple):
    """An annotated object. What the data set does not give is ``None``."""

    object_id: int
    mask: Path  # may not exist; the mask of a wholly hidden object is empty
    box: tuple[float, float, float, float] | None  # left, top, right, bottom of the visible part
    rotation: Tensor | None  # (3, 3), float64
    translation: Tensor | None  # (3,), float64
    visible_fraction: float | None


class Photograph(NamedTuple):
    """An image, its camera and the objects whose poses are sought in it."""

    scene_id: int
    image_id: int
    path: Path
    intrinsics: Tensor  # (3, 3), float64
    instances: list[Instance]


class Result(NamedTuple):
    """An estimated pose."""

    scene_id: int
    image_id: int
    object_id: int
    score: float
    rotation: Tensor  # (3, 3)
    translation: Tensor  # (3,)
    seconds: float  # for all of the photograph's objects, so the same in each of its results


def is_data_set(folder: Path) -> bool:
    """Whether a folder has splits that hold scenes."""
    return any(folder.glob("*/*/scene_camera.json"))


def model_files(folder: PathLike) -> dict[int, Path]:
    """A data set's meshes, by object id."""
    folder = existing_path(folder)
    for models in filter(Path.is_dir, (folder / name for name in _MODEL_FOLDERS)):
        meshes = files_in(models, (".ply",))
        if by_id := {number: path for path in meshes if (number := object_id(path.stem))}:
            return by_id
    raise ValueError(f"{folder} has no meshes such as models/obj_000001.ply")


def object_id(name: str) -> int | None:
    """The id in a name such as ``obj_000005`` or ``5``, if it is one."""
    match = re.fullmatch(r"(?:obj_)?(\d+)", name)
    return int(match[1]) if match else None


def read_photographs(
    folder: PathLike, split: str = "test", masks: str = VISIBLE_MASKS
) -> list[Photograph]:
    """The photographs of a split that have instances, in order. No image is opened.

    If a test split has a list of targets, only those are given.

    Args:
        masks: the name of the folder, in each scene, that holds the masks.
    """
    folder = existing_path(folder)
    subfolders = folders_in(folder / split) if (folder / split).is_dir() else []
    scenes = [scene for scene in subfolders if scene.name.isdecimal()]
    if not scenes:
        splits = sorted({path.parts[-3] for path in folder.glob("*/*/scene_camera.json")})
        raise ValueError(f"{folder} has no scenes in a split {split!r}; its splits are {splits}")
    photographs = [photograph for scene in scenes for photograph in _read_scene(scene, masks)]
    if split.startswith("test") and (folder / _TARGETS).exists():
        targets = _read_targets(folder / _TARGETS)
        photographs = [_keep_targets(photograph, targets) for photograph in photographs]
    return [photograph for photograph in photographs if photograph.instances]


def format_results(results: Iterable[Result]) -> str:
    """The text of the CSV file that the benchmark's toolkit evaluates."""

    def spaced(values: Tensor) -> str:
        return " ".join(f"{value:.9g}" for value in values.flatten().tolist())

    lines = ["scene_id,im_id,obj_id,score,R,t,time"]
    for result in results:
        ids = f"{result.scene_id},{result.image_id},{result.object_id}"
        pose = f"{spaced(result.rotation)},{spaced(result.translation)}"
        lines.append(f"{ids},{result.score:.7g},{pose},{result.seconds:.7g}")
    return "\n".join(lines) + "\n"


def _read_scene(scene: Path, masks: str) -> Iterator[Photograph]:
    image_folder = next(filter(Path.is_dir, (scene / name for name in _IMAGE_FOLDERS)), None)
    if image_folder is None:
        raise ValueError(f"{scene} has no folder of photographs named rgb or gray")
    images = {int(path.stem): path for path in images_in(image_folder) if path.stem.isdecimal()}
    cameras = _read_json(scene / "scene_camera.json")
    annotations = _read_json(scene / "scene_gt.json")
    visibility_file = scene / "scene_gt_info.json"
    visibilities = _read_json(visibility_file) if visibility_file.exists() else None
    for image_id, path in sorted(images.items()):
        key = str(image_id)
        if key not in annotations:
            continue
        with _naming_format_errors(f"the annotation of image {image_id} in {scene}"):
            instances = [
                _instance(
                    annotation,
                    visibilities[key][position] if visibilities else {},
                    scene / masks / f"{image_id:06}_{position:06}.png",
                )
                for position, annotation in enumerate(annotations[key])
            ]
            intrinsics = _tensor(cameras[key]["cam_K"], 3, 3)
        yield Photograph(int(scene.name), image_id, path, intrinsics, instances)


def _instance(annotation: dict[str, Any], visibility: dict[str, Any], mask: Path) -> Instance:
    left, top, width, height = visibility.get("bbox_visib", [-1] * 4)  # -1 if wholly hidden
    return Instance(
        int(annotation["obj_id"]),
        mask,
        (left, top, left + width, top + height) if min(width, height) > 0 else None,
        _tensor(annotation["cam_R_m2c"], 3, 3) if "cam_R_m2c" in annotation else None,
        _tensor(annotation["cam_t_m2c"], 3) if "cam_t_m2c" in annotation else None,
        visibility.get("visib_fract"),
    )


def _read_targets(path: Path) -> Counter[tuple[int, int, int]]:
    """The number of instances that are sought, by the ids of scene, image and object."""
    targets = _read_json(path)
    with _naming_format_errors(str(path)):
        return Counter(
            {(row["scene_id"], row["im_id"], row["obj_id"]): row["inst_count"] for row in targets}
        )


def _keep_targets(photograph: Photograph, targets: Counter[tuple[int, int, int]]) -> Photograph:
    """Of an object's instances, the benchmark seeks those that are most visible."""
    instances = photograph.instances
    by_visibility = sorted(enumerate(instances), key=lambda pair: -(pair[1].visible_fraction or 0))
    ranks: Counter[int] = Counter()
    kept = []
    for position, instance in by_visibility:
        ranks[instance.object_id] += 1
        count = targets[photograph.scene_id, photograph.image_id, instance.object_id]
        if ranks[instance.object_id] <= count:
            kept.append(position)
    return photograph._replace(instances=[instances[position] for position in sorted(kept)])


def _read_json(path: Path) -> Any:
    content = existing_path(path).read_bytes()
    with _naming_format_errors(str(path)):
        return json.loads(content)


def _tensor(values: list[float], *shape: int) -> Tensor:
    return torch.tensor(values, dtype=torch.float64, device="cpu").reshape(shape)


@contextlib.contextmanager
def _naming_format_errors(source: str) -> Iterator[None]:
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise ValueError(f"{source} is not in the BOP format ({cause})") from error
