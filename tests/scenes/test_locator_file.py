"""Saving and loading a ``Locator``."""

import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors import safe_open

import manitorch as mt
from manitorch.io.tensor_file import write_tensor_file
from manitorch.locator import contents_of
from tests.helpers import PLACE, ROOT, assert_close, blob
from tests.scenes.instances import part_of, scene_of

VERSION_1 = ROOT / "tests" / "fixtures" / "locator-v1.safetensors"
PART = part_of("masked texture")
LOAD_AND_FIND = """
import pathlib, sys, torch, manitorch as mt
folder = pathlib.Path(sys.argv[1])
found = {
    name: vars(mt.Locator.load(folder / f"{name}.safetensors").find(scene))
    for name, scene in torch.load(folder / "scenes.pt").items()
}
torch.save(found, folder / "found.pt")
"""


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "locator.safetensors"
    path.write_bytes(VERSION_1.read_bytes())
    return path


@pytest.mark.slow
def test_a_new_process_finds_the_same_with_each_option(tmp_path):
    scene = scene_of(PART, [(70.3, 66.6, 0.2)], (130, 150))
    narrow = {"patterns": PART.pattern, "mask": PART.mask, "angle": (-0.1, 0.4)}
    several = {
        "patterns": {"word": part_of("text").pattern, "cloth": PART.pattern},
        "mask": {"cloth": PART.mask},
    }
    colour = {"patterns": np.stack([PART.pattern, 1 - PART.pattern, PART.pattern**2])}
    options = {
        "any angle": {"patterns": PART.pattern, "mask": PART.mask},
        "scale": narrow | {"scale": (0.9, 1.1)},
        "tilt": narrow | {"tilt": 0.4},
        "edges": narrow | {"features": "edges"},
        "several": narrow | several,
        "colour": narrow | colour,
        "several, tilt": narrow | several | {"tilt": 0.4},
        "colour, tilt and edges": narrow | colour | {"tilt": 0.4, "features": "edges"},
    }
    scenes, expected = {}, {}
    for name, arguments in options.items():
        planes = [scene, 1 - scene, scene**2] if "colour" in name else [scene]
        scenes[name] = torch.from_numpy(np.stack(planes))
        locator = mt.Locator(**arguments).cpu()
        locator.save(tmp_path / f"{name}.safetensors")
        found = locator.find(scenes[name])
        assert_close([found.x[0].item(), found.y[0].item()], [70.3, 66.6], 1)
        assert found.label[0] == ("several" in name)
        expected[name] = vars(found)
    torch.save(scenes, tmp_path / "scenes.pt")
    subprocess.run([sys.executable, "-c", LOAD_AND_FIND, tmp_path], check=True, cwd=ROOT)
    torch.testing.assert_close(torch.load(tmp_path / "found.pt"), expected, atol=1e-4, rtol=1e-4)


def test_a_file_of_version_1_keeps_opening():
    locator = mt.Locator.load(VERSION_1, device=PLACE["device"])
    names, patterns, masks, options = contents_of(locator)
    assert names == ("spot", "spot")
    assert options == {"angle": (-0.25, 0.5), "scale": (1, 1.25), "tilt": 0.5, "features": "edges"}
    assert_close(patterns[0], blob(20, 24)[None])
    assert_close(patterns[1], blob(16, 16, variant=2)[None])
    assert [int(mask.sum()) for mask in masks] == [20 * 22, 16 * 16]
    assert {buffer.device.type for buffer in locator.buffers()} == {PLACE["device"].type}


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
def test_patterns_keep_every_bit_and_fixed_ranges_stay_fixed(dtype, path):
    pattern = torch.from_numpy(np.stack([PART.pattern, PART.pattern**2])).mT
    mt.Locator({"naïve": pattern}, angle=None).to(dtype).save(path)
    names, (loaded,), _, options = contents_of(mt.Locator.load(path))
    assert (names, set(options.values())) == (("naïve",), {None})
    assert loaded.dtype == (torch.float64 if dtype == torch.float64 else torch.float32)
    assert torch.equal(loaded, pattern.to(dtype).to(loaded.dtype))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:-9], "truncated, damaged or not a locator file"),
        (lambda data: data[:-1] + bytes([data[-1] ^ 1]), "checksum"),
        (lambda data: data.replace(b"1.25", b"1.75"), "checksum"),
    ],
)
def test_a_damaged_file_is_refused(damage, message, path):
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=f"{path.name} cannot be opened: .*{message}"):
        mt.Locator.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, _: header.update(version=2), "version 2.*upgrade manitorch"),
        (lambda header, _: header.update(kind="tracker"), "holds a tracker.*upgrade manitorch"),
        (lambda header, _: header.update(class_names=["spot"]), "inconsistent"),
        (lambda header, _: header.update(class_names=[1, 2]), "strings"),
        (lambda header, _: header.update(scale=[-1, 1]), "above 0"),
        (lambda header, _: header.pop("tilt"), "inconsistent"),
        (lambda _, tensors: tensors["patterns.1"].fill_(torch.nan), "NaN"),
    ],
)
def test_a_file_with_a_good_checksum_is_still_checked(edit, message, path):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["manitorch"])
        tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    edit(header, tensors)
    write_tensor_file(json.dumps(header), tensors, path)
    with pytest.raises(ValueError, match=f"{path.name} cannot be opened: .*{message}"):
        mt.Locator.load(path)


def test_each_loader_names_the_other_for_its_file():
    with pytest.raises(ValueError, match=r"holds a locator, not a bank; .* Locator\.load"):
        mt.Bank.load(VERSION_1)
    with pytest.raises(ValueError, match=r"holds a bank, not a locator; .* Bank\.load"):
        mt.Locator.load(VERSION_1.with_name("bank-v4.safetensors"))
