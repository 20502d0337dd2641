import math

import pytest
import torch

import manitorch as mt
from manitorch.cli import main as cli
from manitorch.core import memory
from tests.helpers import blob
from tests.photos import letter, write_frames

CPU = torch.device("cpu")
ROOMY = {
    "proc/meminfo": "MemTotal: 9000000 kB\nMemAvailable: 3000000 kB\nSwapFree: 1000000 kB\n",
    "proc/self/status": "VmSize:\t 500000 kB\nRssAnon:\t 100000 kB\n",
    "proc/self/limits": "Max address space    unlimited    unlimited    bytes\nMax locks 5 5\n",
    "sys/fs/cgroup/memory.max": "max\n",
}


@pytest.fixture
def system(tmp_path, monkeypatch):
    def describe(files):
        for name, text in files.items():
            (path := tmp_path / "system" / name).parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)

    monkeypatch.setattr(memory, "_ROOT", tmp_path / "system")
    return describe


@pytest.mark.parametrize(
    ("limit", "free"),
    [
        ({}, 4096e6),
        ({"sys/fs/cgroup/memory.max": "2000000000\n"}, 2e9 - 102.4e6),
        ({"sys/fs/cgroup/memory/memory.limit_in_bytes": "1000000000\n"}, 1e9 - 102.4e6),
        ({"proc/self/limits": "Max address space  3000000000  unlimited  bytes\n"}, 3e9 - 512e6),
    ],
)
def test_the_tightest_limit_counts(system, limit, free):
    assert memory.free_bytes(CPU) == math.inf
    system(ROOMY | limit)
    assert memory.free_bytes(CPU) == free


def test_work_that_cannot_fit_is_refused_before_it_starts(system, tmp_path):
    system(ROOMY)
    manifold = mt.PatternManifold(blob(50, 50))
    with pytest.raises(ValueError, match=r"500,000 with 2,500 values.* 5 GB.* 4\.1 GB are free"):
        mt.discretize(manifold, 500_000, method="grid")
    with pytest.raises(ValueError, match="8 GB of memory"):
        mt.discretize(manifold, 200_000)
    with pytest.raises(ValueError, match=r"6\.4 GB of memory"):
        mt.load_images(write_frames(tmp_path, [letter()]), (40_000, 40_000))


def test_a_failed_allocation_is_reported_in_one_line(monkeypatch, capsys):
    monkeypatch.setattr(mt.Bank, "load", lambda *_, **__: torch.empty(2**60, dtype=torch.uint8))
    assert cli.main(["info", "bank"]) == 1
    message = capsys.readouterr().err
    assert message.startswith("manitorch: error: out of memory; use fewer")
    assert "--" not in message  # info has no flag that would help
