"""The package's imports point down its layers, and form no cycle."""

import ast
import graphlib

from tests.helpers import ROOT

LAYERS = [
    "__main__ cli plot",
    "canonicalizer discretize learn locator pose_estimator evaluation projection register",
    "objects stacks",
    "bank",
    "fitting scenes",
    "search",
    "manifolds",
    "render",
    "io geometry",
    "metrics",
    "kernels",
    "core",
]


def imports():
    """The package's modules, each with those of them that it imports anywhere."""
    paths = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in (ROOT / "manitorch").rglob("*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                graph[module] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                names = (f"{node.module}.{alias.name}" for alias in node.names)
                graph[module] |= {name if name in paths else node.module for name in names}
    return {module: needs & paths.keys() for module, needs in graph.items()}


def test_imports_point_down_the_layers():
    depth = {name: level for level, names in enumerate(LAYERS) for name in names.split()}
    pairs = [(a, b) for a, needs in imports().items() for b in needs if "." in a and "." in b]
    assert [(a, b) for a, b in pairs if depth[b.split(".")[1]] < depth[a.split(".")[1]]] == []


def test_there_is_no_import_cycle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph) > 50


def test_the_architecture_page_names_every_layer():
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    names = " ".join(LAYERS).split()[1:]
    assert [name for name in names if f"`{name}" not in page] == []
