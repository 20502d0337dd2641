from manitorch.domain import Domain
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.pattern import PatternManifold
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.function import FunctionManifold
from manitorch.search.projection import project
from manitorch.io.images import *
from manitorch.io.meshes import load_mesh
__version__ = "0.1.0"
