"""The few templates that best stand for a continuous family of signals, and matching with them."""

from manitorch import plot
from manitorch.bank import Bank, Match
from manitorch.bank.history import History
from manitorch.canonicalizer import Canonicalizer
from manitorch.discretize import discretize
from manitorch.evaluation import Evaluation, evaluate, registration_error
from manitorch.geometry.box import Domain
from manitorch.geometry.rotations import Rotations
from manitorch.io.images import ImageClasses, list_images, load_image_classes, load_images
from manitorch.io.meshes import load_mesh
from manitorch.learn import learn
from manitorch.locator import Locator
from manitorch.manifolds.base import Manifold
from manitorch.manifolds.function import FunctionManifold
from manitorch.manifolds.object import ObjectManifold
from manitorch.manifolds.pattern import PatternManifold
from manitorch.objects.poses import Poses
from manitorch.pose_estimator import PoseEstimator
from manitorch.projection import Projection, project
from manitorch.register import register
from manitorch.scenes.detections import Detections
from manitorch.stacks.registration import Registration

__version__ = "0.1.0"

__all__ = [
    "Bank",
    "Canonicalizer",
    "Detections",
    "Domain",
    "Evaluation",
    "FunctionManifold",
    "History",
    "ImageClasses",
    "Locator",
    "Manifold",
    "Match",
    "ObjectManifold",
    "PatternManifold",
    "PoseEstimator",
    "Poses",
    "Projection",
    "Registration",
    "Rotations",
    "discretize",
    "evaluate",
    "learn",
    "list_images",
    "load_image_classes",
    "load_images",
    "load_mesh",
    "plot",
    "project",
    "register",
    "registration_error",
]
