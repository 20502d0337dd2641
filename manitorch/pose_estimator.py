"""The entry point for 3-D objects in photographs: checks its input, searches, and gives poses."""

from collections.abc import Mapping
from typing import Any, Self, cast

import torch
from torch import Tensor, nn

from manitorch.bank import Bank
from manitorch.bank.bank import matcher_of
from manitorch.bank.contents import Contents
from manitorch.bank.history import History
from manitorch.core import devices
from manitorch.core.checks import require_count
from manitorch.core.limits import require_bank_fits
from manitorch.discretize import discretize
from manitorch.geometry.cameras import check_intrinsics
from manitorch.geometry.rotations import Rotations
from manitorch.io import estimator_file
from manitorch.io.estimator_file import EstimatorContents
from manitorch.io.files import PathLike, existing_path
from manitorch.io.tensor_file import naming_read_errors
from manitorch.kernels import threads
from manitorch.objects import inputs, search
from manitorch.objects.candidates import Candidates, nearest_templates
from manitorch.objects.crops import Cameras, Crops, cameras_toward, crop
from manitorch.objects.descriptors import framings
from manitorch.objects.embedding import Embedding
from manitorch.objects.meshes import LEVEL_FACES, named_meshes, prepare_mesh
from manitorch.objects.outlines import Outlines, outlines
from manitorch.objects.poses import Poses, Spheres, cameras_around, from_params, to_params
from manitorch.objects.prior import rotation_manifold, spread_examples
from manitorch.objects.segmenter import masks_from_boxes
from manitorch.objects.templates import RANK, make_bank, view_manifolds
from manitorch.render.colored_mesh import ColoredMesh
from manitorch.render.pinhole import MeshSet

_LATTICE_SIZE = 4096  # views about 15 degrees apart
_PLACED_SIZE = 1024
_TRACKING_MARGIN = 1.15  # a crop without a mask is this much wider than the bounding sphere


class PoseEstimator(nn.Module):
    """Finds the rotation and translation of known rigid objects in a photograph, by their meshes.

    Args:
        meshes: a path, a trimesh, a pytorch3d ``Meshes`` or ``(vertices, faces)``, or a list or
            dict of them. Colours and textures help, but are not needed.
        size: the number of views of each mesh. By default 4,096, or 1,024 if it has ``poses``.
        poses: ``(N, 3, 3)`` likely rotations, as in ``Poses``, or a dict of them for some of the
            classes. Views are then placed near those, and not over all rotations.

    Attributes:
        class_names: the dict's keys, or the meshes' positions, as strings.

    Example:
        >>> import trimesh
        >>> estimator = PoseEstimator(trimesh.creation.icosphere(radius=0.2), size=64)
        >>> intrinsics = [[500, 0, 160], [0, 500, 120], [0, 0, 1]]
        >>> y, x = torch.meshgrid(torch.arange(240.0), torch.arange(320.0), indexing="ij")
        >>> disc = torch.hypot(x - 160, y - 120) < 50  # the ball, from 2 away
        >>> poses = estimator.estimate(disc.float(), intrinsics, masks=disc[None])
        >>> round(float(poses.translation[0, 2]), 1)
        2.0
    """

    _centres: Tensor
    _radii: Tensor
    _framings: Tensor

    def __init__(self, meshes: Any, *, size: int | None = None, poses: Any = None) -> None:
        super().__init__()
        named = named_meshes(meshes)
        if size is not None:
            size = require_count(size, "size")
            require_bank_fits(size * len(named), RANK + 1, torch.empty(0, device="cpu"))
        # Preparing is mostly mesh processing, so the host does it.
        with devices.no_grad_call(torch.device("cpu")), torch.device("cpu"):
            examples = _examples_by_class(poses, list(named))
            levels, centres, radii, origins = zip(*map(prepare_mesh, named.values()), strict=True)
            mesh_sets = [MeshSet(level) for level in zip(*levels, strict=True)]
            rotations = [_place_views(rows, size) for rows in examples]
            bank, embedding = make_bank(list(named), mesh_sets[-1], rotations)
            spheres = Spheres(torch.stack(centres).float(), torch.stack(radii).float())
            self._assemble(mesh_sets, spheres, bank, embedding)
            self.to(origins[0])

    def _assemble(
        self, levels: list[MeshSet], spheres: Spheres, bank: Bank, embedding: Embedding
    ) -> None:
        self.class_names = bank.class_names
        self._levels = cast(list[MeshSet], nn.ModuleList(levels))
        self._bank = bank
        self._embedding = embedding
        self.register_buffer("_centres", spheres.centres)
        self.register_buffer("_radii", spheres.radii)
        self.register_buffer("_framings", framings().to(spheres.radii), persistent=False)

    def __repr__(self) -> str:
        counts = self._bank.labels.cpu().bincount().tolist()
        return f"PoseEstimator(views={dict(zip(self.class_names, counts, strict=True))})"

    def save(self, path: PathLike) -> None:
        """Write one safetensors file. If writing fails, a file already at ``path`` stays whole."""
        estimator_file.write(self._contents(), path)

    @classmethod
    def load(cls, path: PathLike, *, device: torch.device | str = "cpu") -> Self:
        """Open a saved estimator on ``device``. It needs no mesh files."""
        path = existing_path(path)
        estimator = cls.__new__(cls)
        nn.Module.__init__(estimator)
        with torch.inference_mode(False):
            with naming_read_errors(path), torch.device("cpu"):
                estimator._assemble(*_parts_of(estimator_file.read(path)))  # noqa: SLF001
            return estimator.to(device)

    def forward(self, image: Any, intrinsics: Any, **options: Any) -> Poses:
        """The same as :meth:`estimate`."""
        return self.estimate(image, intrinsics, **options)

    def estimate(
        self,
        image: Any,
        intrinsics: Any,
        *,
        masks: Any = None,
        boxes: Any = None,
        labels: Any = None,
    ) -> Poses:
        """The pose of each object that a mask or a box marks. Give all of them in one call.

        Args:
            image: ``(3, H, W)`` RGB or ``(H, W)`` grey, of any real type, without lens distortion.
            intrinsics: OpenCV's 3 x 3 camera matrix.
            masks: ``(N, H, W)``, true on the visible part of each object. Numbers count above 0.5,
                or above half their maximum if they run from 0 to more than 1.
            boxes: in place of masks, ``(N, 4)`` left, top, right and bottom in pixels. SAM 2.1 then
                makes the masks, which needs the ``sam`` extra.
            labels: a class position or name for each object, or one for all. By default an object
                gets the class that fits best.
        """
        if (masks is None) == (boxes is None):
            raise ValueError("give either masks or boxes, to mark the objects in the image")
        with devices.no_grad_call(self._radii.device), threads.serial_if_contended():
            image, camera, inverse_camera = self._check_photograph(image, intrinsics)
            if boxes is None:
                masks = marks = inputs.check_masks(masks, image)
            else:
                boxes = marks = inputs.check_boxes(boxes, image)
            if labels is not None:
                labels = inputs.check_labels(labels, self.class_names, len(marks))
            if not len(marks):
                return self._no_poses()
            if boxes is not None:
                masks = masks_from_boxes(image, boxes)
            cameras = cameras_toward(masks, inverse_camera)
            crops = crop(image, masks, camera, cameras)
            matcher = matcher_of(self._bank)
            candidates = nearest_templates(matcher, self._embedding, self._framings, crops, labels)
            return self._search(crops, cameras, candidates, search.ESTIMATION)

    def refine(self, image: Any, intrinsics: Any, poses: Poses, *, masks: Any = None) -> Poses:
        """Improve ``poses``, such as those of the previous frame. Their scores are not read.

        Without ``masks``, each object is told from its background by its colours.
        """
        with devices.no_grad_call(self._radii.device), threads.serial_if_contended():
            image, camera, inverse_camera = self._check_photograph(image, intrinsics)
            poses = inputs.check_poses(poses, self.class_names, self._spheres())
            if masks is not None:
                masks = inputs.check_masks(masks, image)
                if len(masks) != len(poses):
                    raise ValueError(f"there are {len(masks)} masks for {len(poses)} poses")
            if not len(poses):
                return self._no_poses()
            spheres = self._spheres().of(poses.label)
            if masks is None:
                cameras = cameras_around(poses, spheres, _TRACKING_MARGIN)
            else:
                cameras = cameras_toward(masks, inverse_camera)
            params = to_params(poses, cameras, spheres)[:, None]
            starts = Candidates(params, poses.label[:, None], torch.zeros_like(params[..., 0]))
            crops = crop(image, masks, camera, cameras)
            stages = search.TRACKING if masks is None else search.REFINEMENT
            return self._search(crops, cameras, starts, stages, has_masks=masks is not None)

    def _check_photograph(self, image: Any, intrinsics: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The image, its camera matrix and that matrix's inverse."""
        like = self._bank.manifolds[0].domain.side_lengths  # refuses a type that is too coarse
        image = inputs.check_image(image, like)
        camera = check_intrinsics(intrinsics, (image.shape[1], image.shape[2]))
        camera, inverse_camera = torch.stack([camera, camera.inverse()]).to(like)
        return image, camera, inverse_camera

    def _search(
        self,
        crops: Crops,
        cameras: Cameras,
        candidates: Candidates,
        stages: tuple[search.Stage, ...],
        has_masks: bool = True,
    ) -> Poses:
        domain = self._bank.manifolds[0].domain
        params, labels, scores = search.coarse_to_fine(
            domain, self._levels, crops, cameras.half_widths, candidates, stages, has_masks
        )
        return Poses(*from_params(params, cameras, self._spheres().of(labels)), scores, labels)

    def _spheres(self) -> Spheres:
        return Spheres(self._centres, self._radii)

    def _no_poses(self) -> Poses:
        empty = self._radii.new_empty
        return Poses(empty(0, 3, 3), empty(0, 3), empty(0), empty(0, dtype=torch.long))

    def _contents(self) -> EstimatorContents:
        bank, embedding = self._bank, self._embedding
        return EstimatorContents(
            self.class_names,
            [level.meshes() for level in self._levels],
            *self._spheres(),
            *(bank.params, bank.labels, bank.templates),
            *(embedding.mean, embedding.directions),
        )


def contents_of(estimator: PoseEstimator) -> EstimatorContents:
    """The estimator's meshes and templates, as its file holds them."""
    return estimator._contents()  # noqa: SLF001 (the one way in)


def outlines_of(estimator: PoseEstimator, intrinsics: Tensor, poses: Any) -> Outlines:
    """Where the objects at these poses lie in the photograph of a checked camera matrix."""
    spheres, meshes = estimator._spheres(), estimator._levels[-1]  # noqa: SLF001 (the one way in)
    with devices.no_grad_call(spheres.radii.device):
        poses = inputs.check_poses(poses, estimator.class_names, spheres)
        return outlines(meshes, spheres.of(poses.label), intrinsics.to(spheres.radii), poses)


def _examples_by_class(poses: Any, names: list[str]) -> list[Tensor | None]:
    """Each class's example rotations."""

    def checked(rotations: Any, name: str) -> Tensor | None:
        if rotations is None:
            return None
        if not len(matrices := inputs.check_rotations(rotations, name)):
            raise ValueError(f"{name} is empty; give at least one rotation, or None for all")
        return matrices

    if not isinstance(poses, Mapping):
        return [checked(poses, "poses")] * len(names)
    by_name = {str(name): rotations for name, rotations in poses.items()}
    if unknown := by_name.keys() - set(names):
        raise ValueError(f"poses names {sorted(unknown)}, which are not among {names}")
    return [checked(by_name.get(name), f"poses[{name!r}]") for name in names]


def _place_views(examples: Tensor | None, size: int | None) -> Tensor:
    """The ``(size, 3)`` rotation vectors of a class's views."""
    if examples is None:
        return Rotations().float().grid([size or _LATTICE_SIZE, 1, 1])
    size = size or _PLACED_SIZE
    signals = spread_examples(examples, size)
    return discretize(rotation_manifold(), size, signals=signals, progress=False).params


def _parts_of(contents: EstimatorContents) -> tuple[list[MeshSet], Spheres, Bank, Embedding]:
    if len(contents.levels) != len(LEVEL_FACES):
        raise ValueError(f"it is inconsistent: each mesh needs {len(LEVEL_FACES)} levels of detail")
    levels = [MeshSet([ColoredMesh(*mesh) for mesh in level]) for level in contents.levels]
    embedding = Embedding(contents.mean, contents.directions)
    manifolds = zip(contents.class_names, view_manifolds(levels[-1], embedding), strict=True)
    tensors = (contents.templates, contents.params, contents.labels)
    bank = Bank(Contents(dict(manifolds), *tensors, History("from_params"), metadata={}))
    return levels, Spheres(contents.centres, contents.radii), bank, embedding
