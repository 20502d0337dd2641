"""The cache of compiled kernels, on a tiny package that each ``run`` imports afresh."""

import importlib
import shutil
import sys
from pathlib import Path
from typing import NamedTuple

import numba
import pytest

from manitorch.kernels import cache

HEADER = "from manitorch.kernels.launch import kernel\n"
CALLEE = HEADER + "@kernel\ndef offset():\n    return {}\n"
CALLER = HEADER + (
    "from tiny.callee import offset\n"
    "from tiny.core.constants import GAIN\n"
    "@kernel\n"
    "def width(span):\n"
    "    return GAIN * (span.high - span.low) + offset()\n"
)


class Span(NamedTuple):
    low: int
    high: int


class Package:
    def __init__(self, folder):
        self.sources, self.cache = folder / "tiny", folder / "cache"
        (self.sources / "core").mkdir(parents=True)
        self.write("caller", CALLER)
        self.write("callee", CALLEE.format(100))
        self.write("core/constants", "GAIN = 1")

    def write(self, name, source):
        (self.sources / f"{name}.py").write_text(source)

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
            del sys.modules[name]
        cache._version_at_import.cache_clear()
        importlib.invalidate_caches()

    def load(self):
        self.forget()
        return importlib.import_module("tiny.caller").width

    def run(self, span=None):
        """The kernel's result, and how it was obtained."""
        width = self.load()
        return width(span or Span(2, 5)), "loaded" if width.stats.cache_hits else "compiled"

    def files(self):
        return [path for path in self.cache.rglob("*") if path.is_file()]


@pytest.fixture
def package(tmp_path, monkeypatch):
    package = Package(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.cache))
    monkeypatch.setattr(cache, "_CORE", package.sources / "core")
    yield package
    package.forget()


def with_a_flipped_bit(content):
    """Damage within the machine code, which leaves the pickle around it valid."""
    at = len(content) // 8
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda content: content[:-9], with_a_flipped_bit]
)
def test_a_damaged_cache_costs_one_compilation(package, damage):
    assert package.run() == (103, "compiled")
    for path in package.files():
        path.write_bytes(damage(path.read_bytes()))
        path.chmod(0o444)
    assert [package.run(), package.run()] == [(103, "compiled"), (103, "loaded")]


def test_a_kernel_follows_the_files_that_it_uses(package):
    assert package.run() == (103, "compiled")
    package.write("callee", CALLEE.format(200))
    assert package.run() == (203, "compiled")
    package.write("core/constants", "GAIN = 2")
    assert [package.run(), package.run()] == [(206, "compiled"), (206, "loaded")]


def test_an_edit_between_two_imports_is_not_saved_as_the_old_version(package):
    package.forget()
    importlib.import_module("tiny.callee")
    package.write("core/constants", "GAIN = 2")
    assert importlib.import_module("tiny.caller").width(Span(2, 5)) == 106
    package.write("core/constants", "GAIN = 1")
    assert package.run()[0] == 103


def test_a_named_tuple_may_move_or_reorder_its_fields(package):
    def span_of(name, fields):
        source = f"import collections\nSpan = collections.namedtuple('Span', {fields!r})"
        (package.sources.parent / f"{name}.py").write_text(source)
        importlib.invalidate_caches()
        return importlib.import_module(name).Span(low=2, high=5)

    for name, fields in [("old", "low high"), ("new", "low high"), ("new", "high low")]:
        assert package.run(span_of(f"{name}_spans", fields)) == (103, "compiled")
        del sys.modules[f"{name}_spans"]
        (package.sources.parent / f"{name}_spans.py").unlink()


def test_a_kernel_runs_on_a_full_disk(package):
    resource = pytest.importorskip("resource")
    width, limits = package.load(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (64, limits[1]))
    try:
        result = width(Span(2, 5))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == 103
    assert [package.run(), package.run()] == [(103, "compiled"), (103, "loaded")]


@pytest.mark.parametrize("blocked", [False, True])
def test_a_kernel_runs_when_its_cache_folder_is_gone(package, blocked):
    width = package.load()
    shutil.rmtree(package.cache)
    if blocked:
        package.cache.touch()  # unlike a read-only folder, a file in its place also stops root
    assert width(Span(2, 5)) == 103
    assert package.run() == (103, "compiled" if blocked else "loaded")


def test_a_kernel_runs_without_any_writable_folder(package, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)  # how Numba tries a folder
    assert package.run() == (103, "compiled")
    assert package.files() == []


def test_old_versions_do_not_pile_up(package, monkeypatch):
    monkeypatch.setattr(cache, "_KEPT_VERSIONS", 2)
    counts = []
    for edit in range(3):
        package.write("caller", "\n" * edit + CALLER)
        package.run()
        counts.append(len(package.files()))
    assert counts == [2, 4, 4]
    assert package.run() == (103, "loaded")


def test_the_key_covers_the_layer_below_the_kernels():
    assert Path(importlib.import_module("manitorch.core").__file__).parent == cache._CORE
