"""The estimator of ``manitorch pose``: a saved one, or one that is built from mesh files."""

from argparse import Namespace
from pathlib import Path

from manitorch.cli.sources import is_mesh
from manitorch.io import bop
from manitorch.io.files import MESH_SUFFIXES, existing_path, files_in
from manitorch.io.tensor_file import kind_of
from manitorch.pose_estimator import PoseEstimator


class EstimatorSource:
    """Knows the classes at once, so that all other input is checked before the long build."""

    def __init__(self, sources: list[Path], options: Namespace) -> None:
        first = existing_path(sources[0])
        self._size = options.size
        self._saved = None
        # A damaged file has no kind, but its suffix may still tell that it is no mesh.
        if first.suffix == ".safetensors" or kind_of(first) is not None:
            if options.size or len(sources) > 1:
                extra = "--size" if options.size else sources[1]
                options.usage_error(f"a saved estimator has its own views; leave out {extra}")
            self._saved = PoseEstimator.load(first)
            self.files, self.class_names = [first], self._saved.class_names
        else:
            meshes = _meshes_by_class(sources)
            self.files, self.class_names = list(meshes.values()), tuple(meshes)

    def build(self) -> PoseEstimator:
        """The estimator, on the CPU."""
        if self._saved is not None:
            return self._saved
        return PoseEstimator(dict(zip(self.class_names, self.files, strict=True)), size=self._size)


def _meshes_by_class(sources: list[Path]) -> dict[str, Path]:
    """A class is named by its file's stem, or in a BOP folder by its id."""
    meshes: dict[str, Path] = {}
    for source in map(existing_path, sources):
        if bop.is_data_set(source):
            named = [(str(number), path) for number, path in bop.model_files(source).items()]
        else:
            paths = files_in(source, MESH_SUFFIXES) if source.is_dir() else [source]
            named = [(path.stem, path) for path in paths if is_mesh(path)]
        if not named:
            raise ValueError(
                f"{source} is not a mesh ({', '.join(MESH_SUFFIXES)}), a folder of them, "
                "a saved estimator or a BOP folder"
            )
        for name, path in named:
            if (other := meshes.setdefault(name, path)) != path:
                raise ValueError(f"{other} and {path} would both be the class {name!r}; rename one")
    return meshes
