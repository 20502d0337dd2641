import json
import os
import random
import resource
import signal
import subprocess
import sys

import pytest
import torch
from safetensors import safe_open
from safetensors.torch import save_file

import manitorch as mt
from manitorch.cli.info import summary
from manitorch.io.tensor_file import _checksum
from tests.helpers import (
    PLACE,
    PROJECTIVE,
    ROOT,
    assert_close,
    blob,
    chirp,
    line,
    noisy,
    object_manifold,
    pattern_manifold,
    placed,
    randn,
    waves,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "bänk.safetensors"


@pytest.fixture
def saved(path):
    bank = mt.discretize({"a": pattern_manifold(), "b": object_manifold()}, 5, method="random")
    bank.save(path)
    return bank


@pytest.mark.parametrize("seed", range(8))
def test_any_bank_comes_back_whole(path, seed):
    choose = random.Random(seed).choice
    common = {
        "normalize": choose(["l2", "zncc", "none"]),
        "mask": choose([None, randn(24, 24) > -1]),
    }
    manifolds = {
        "naïve ✓": pattern_manifold(
            center=choose(["mass", "image"]), scale=choose([None, (0.8, 1.1)]), **common
        ),
        "": object_manifold(
            angle_x=None, align=choose([None, "pca"]), camera_distance=choose([None, 3]), **common
        ),
        "a.b": pattern_manifold(2, angle=None, **common),
    }
    bank = mt.discretize(manifolds, choose([3, 8]), method="random", seed=seed)
    bank.to(choose([torch.float32, torch.float64]))
    bank.history = mt.History("remd", (0.3, 0.1 + seed), "error", "converged", 7, 0.5, 0.96)
    bank.metadata["note"] = [seed, "x"]
    bank.save(path)
    loaded = mt.Bank.load(path, device=PLACE["device"])
    assert (loaded.class_names, loaded.history) == (bank.class_names, bank.history)
    assert loaded.metadata == {"note": [seed, "x"]}
    torch.testing.assert_close(loaded.state_dict(), bank.state_dict(), atol=1e-6, rtol=0)
    assert torch.equal(loaded.templates, bank.templates)
    for ours, theirs in zip(loaded.manifolds, bank.manifolds, strict=True):
        params = noisy(theirs, 3)[0]
        assert (ours.domain.bounds, ours.domain.periodic) == (
            theirs.domain.bounds,
            theirs.domain.periodic,
        )
        assert_close(ours(params), theirs(params))


def test_refining_works_after_loading(path, saved):
    params, signals = noisy(saved.manifolds[0], 5, noise=0)
    assert_close(mt.Bank.load(path).match(signals, refine=True).params, params, 0.01)


def test_a_users_manifold_is_passed_back_in(path):
    bank = mt.discretize(chirp(normalize="zncc"), 6, method="random")
    bank.save(path)
    signals = noisy(bank.manifolds[0], 9)[1]
    without = mt.Bank.load(path, device=PLACE["device"])
    assert torch.equal(without.match(signals).distance, bank.match(signals).distance)
    with pytest.raises(ValueError, match=r"Bank.load\(path, manifolds\)"):
        without.match(signals, refine=True)
    without.save(path)
    whole = mt.Bank.load(path, chirp(normalize="zncc"), device=PLACE["device"])
    assert torch.equal(whole.match(signals, True).params, bank.match(signals, True).params)
    with pytest.raises(ValueError, match="differ in normalize"):
        mt.Bank.load(path, chirp(), device=PLACE["device"])


def test_the_wrong_manifold_is_noticed(path):
    mt.Bank.from_params({"a": line(1)}, [[[2.0]]]).save(path)
    with pytest.raises(ValueError, match="does not give the bank's templates"):
        mt.Bank.load(path, line(5), device=PLACE["device"])
    with pytest.raises(ValueError, match="'b'"):
        mt.Bank.load(path, {"b": line(1)}, device=PLACE["device"])


def test_another_scale_or_a_narrower_constraint_is_noticed(path):
    manifold = waves()
    mt.discretize(manifold, 9, method="grid").save(path)
    narrower = mt.Domain(manifold.domain.bounds, where=lambda p: p[:, 0] < 30)
    for function, domain, message in (
        (lambda p: 2 * manifold.render(p), manifold.domain, "does not give the bank's templates"),
        (manifold.render, narrower, "where is false"),
    ):
        with pytest.raises(ValueError, match=message):
            mt.Bank.load(
                path, placed(mt.FunctionManifold(function, domain)), device=PLACE["device"]
            )


def test_the_version_1_file_opens_whole():
    bank = mt.Bank.load(ROOT / "tests" / "fixtures" / "bank-v1.safetensors")
    assert (bank.class_names, bank.labels.tolist()) == (("blob", "boxes", "own"), [0, 0, 1, 2])
    assert_close(bank.params, [[0.5, 1, 0], [-2, -1.5, 0], [0.1, -0.2, 0.3], [0.25, 0, 0]])
    assert bank.history == mt.History("cmd", (0.5, 0.25), "share misclassified", "converged", 8)
    assert bank.metadata == {"note": "version 1"}
    assert_close(bank.manifolds[0](bank.params[:2, :2]), bank.templates[:2])
    assert (bank.manifolds[1](bank.params[2:3]) - bank.templates[2]).norm() < 0.03
    assert bank.match(3 * bank.templates + 1).index.tolist() == [0, 1, 2, 3]


def version_of(path):
    with safe_open(path, "pt") as file:
        return json.loads(file.metadata()["manitorch"])["version"]


def test_the_version_2_file_opens_whole():
    bank = mt.Bank.load(ROOT / "tests" / "fixtures" / "bank-v2.safetensors")
    assert (bank.class_names, bank.labels.tolist()) == (("blob", "own"), [0, 0, 1])
    assert (bank.history.method, bank.metadata) == ("learn", {"note": "version 2"})
    assert (bank.calibration.signals, bank.overrule) == (20, pytest.approx(1.2))
    gaps = bank.manifolds[0](bank.params[:2]) - bank.templates[:2]
    assert_close(gaps.flatten(1).norm(dim=1), bank.offsets[:2])
    assert bank.offsets.min() > 0.1
    assert bank.match(3 * bank.templates).index.tolist() == [0, 1, 2]


def test_the_version_3_file_opens_whole():
    path = ROOT / "tests" / "fixtures" / "bank-v3.safetensors"
    bank = mt.Bank.load(path)
    assert (version_of(path), bank.metadata) == (3, {"note": "version 3"})
    assert (bank.class_names, bank.labels.tolist()) == (("waves", "turns"), [0, 0, 1])
    assert_close(bank.params, [[20, 0.5, 0], [40, 1, 0], [0.1, -0.2, 0.3]])
    assert (bank.manifolds[0].domain.log, len(bank.manifolds[1].domain.symmetry)) == (("fade",), 24)
    assert "complex" in (text := summary(bank))
    assert "fade 0.1 to 2 (log)" in text
    assert "all rotations, with a symmetry of order 24" in text
    signals = 2j * waves().render(placed(bank.params[:2, :2]))
    assert_close(bank.match(signals).gain, 2j)
    whole = mt.Bank.load(path, {"waves": waves().float()}, device=PLACE["device"])
    assert_close(whole.manifolds[0](whole.params[:2, :2]), bank.templates[:2])


def test_the_version_4_file_opens_whole():
    def differences(images):
        return images.diff(dim=2)

    path = ROOT / "tests" / "fixtures" / "bank-v4.safetensors"
    manifold = pattern_manifold(features=differences).float()
    bank = mt.Bank.load(path, manifold, device=PLACE["device"])
    assert (version_of(path), bank.metadata) == (4, {"note": "version 4"})
    assert_close(bank.params, [[0.5, 1, 0], [-2, -1.5, 0.5]])
    found = bank.match(3 * manifold(bank.params) + 1)  # differences ignore the offset
    assert found.index.tolist() == [0, 1]
    assert_close(found.distance, 0, 1e-3)


def test_the_version_5_file_opens_whole():
    path = ROOT / "tests" / "fixtures" / "bank-v5.safetensors"
    bank = mt.Bank.load(path)
    assert (version_of(path), bank.metadata) == (5, {"note": "version 5"})
    assert_close(bank.params, [[0.5, 1.2, 0.2, 0.1, -0.15], [-2, 0.9, -0.1, 0, 0.2]])
    # Its pattern was padded after the manifold was made, as learn may do.
    original = mt.PatternManifold(blob(), aspect=(0.8, 1.25), shear=(-1, 1), perspective=(0, 0))
    found = bank.match(1 - original.render(bank.params))  # edges ignore the polarity
    assert found.index.tolist() == [0, 1]
    assert_close(found.distance, 0, 1e-3)
    assert_close(bank.manifolds[0](bank.params), original.render(bank.params))
    assert "features=edges" in summary(bank)


def test_the_version_6_file_opens_whole():
    path = ROOT / "tests" / "fixtures" / "bank-v6.safetensors"
    bank = mt.Bank.load(path)
    assert (version_of(path), bank.metadata) == (6, {"note": "version 6"})
    assert_close(bank.params, [[0, 0, 0], [0.4, -0.6, 0.2]])
    (cube,) = bank.manifolds
    assert (cube.color, cube.signal_shape) == (True, (3, 12, 12))
    assert_close(cube.render(bank.params)[0, :, 6, 6], [1, 0.2, 0])  # the colour of its front
    assert (cube(bank.params) - bank.templates).norm() < 0.03
    assert bank.match(3 * bank.templates).index.tolist() == [0, 1]


@pytest.mark.parametrize(
    "make",
    [
        lambda: pattern_manifold(shear=(-0.3, 0.3)),
        lambda: pattern_manifold(center="mass", **PROJECTIVE),
        lambda: pattern_manifold(features="edges", mask=torch.arange(24) > 2),
        lambda: object_manifold(features="edges"),
    ],
)
def test_distortions_and_edges_need_version_5_and_nothing_passed_back(path, make):
    bank = mt.discretize(make(), 3, method="random")
    bank.save(path)
    (manifold,) = mt.Bank.load(path, device=PLACE["device"]).manifolds
    assert (version_of(path), manifold.domain.bounds) == (5, make().domain.bounds)
    assert_close(manifold.prepare(manifold(bank.params)), bank.templates)
    assert len(mt.Bank.load(path, make(), device=PLACE["device"])) == 3


def test_views_from_every_side_need_nothing_passed_back(path):
    half_turn = torch.stack([torch.eye(3), torch.tensor([-1.0, -1, 1]).diag()])
    bank = mt.discretize(object_manifold(rotations=mt.Rotations(half_turn)), 6, method="grid")
    bank.save(path)
    (views,) = mt.Bank.load(path, device=PLACE["device"]).manifolds
    assert version_of(path) == 3
    assert_close(views.domain.symmetry, half_turn)
    assert_close(views(bank.params), bank.templates)


def test_only_templates_off_their_manifolds_need_version_2(path, saved):
    assert version_of(path) == 1
    lines, device = [line(0), line(1)], PLACE["device"]
    bank = mt.learn(lines, 2, signals=[[1.0, 3], [2, 3], [1, 5], [2, 5]], labels=[0, 0, 1, 1])
    bank.save(path)
    mt.Bank.load(path).save(path)  # without its manifolds, it must lose nothing
    assert version_of(path) == 2
    loaded = mt.Bank.load(path, lines, device=device)
    for name in ("templates", "params", "offsets"):
        assert torch.equal(getattr(loaded, name), getattr(bank, name))
    assert loaded.overrule == bank.overrule > 1.5
    assert loaded.predict([[1.0, 3], [1, 5]], refine=True).tolist() == [0, 1]
    with pytest.raises(ValueError, match="does not give the bank's templates"):
        mt.Bank.load(path, lines[::-1], device=device)


@pytest.mark.parametrize("seed", range(4))
def test_a_cut_or_altered_file_is_refused(path, saved, seed):
    whole, choose = path.read_bytes(), random.Random(seed)
    header = 8 + int.from_bytes(whole[:8], "little")
    for _ in range(40):
        at = choose.randrange(choose.choice([header, len(whole)]))
        flipped = whole[:at] + bytes([whole[at] ^ 1 << choose.randrange(8)]) + whole[at + 1 :]
        path.write_bytes(choose.choice([whole[:at], flipped]))
        with pytest.raises(ValueError, match=path.name):
            mt.Bank.load(path)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda header, _: header.update(version=7), "upgrade manitorch"),
        (lambda header, _: header.update(version=2), "inconsistent.*overrule"),
        (lambda header, _: header["classes"].pop(), "inconsistent"),
        (lambda header, _: header["classes"][0].update(kind="spline"), "unknown kind"),
        (lambda _, tensors: tensors.pop("manifolds.0.pattern"), "inconsistent"),
        (lambda _, tensors: tensors["labels"].fill_(7), "inconsistent"),
        (lambda _, tensors: tensors.update(params=torch.zeros(2, 3)), "inconsistent|float"),
        (lambda _, tensors: tensors["templates"].fill_(torch.nan), "NaN"),
        (lambda _, tensors: tensors["manifolds.1.faces"].fill_(10**6), "out of range"),
    ],
)
def test_a_file_with_a_good_checksum_is_still_checked(path, saved, edit, message):
    with safe_open(path, "pt") as file:
        header = json.loads(file.metadata()["manitorch"])
        tensors = {name: file.get_tensor(name).clone() for name in list(file.keys())}
    edit(header, tensors)
    text = json.dumps(header)
    save_file(tensors, path, {"manitorch": text, "sha256": _checksum(text, tensors)})
    with pytest.raises(ValueError, match=message):
        mt.Bank.load(path)


def test_foreign_files_are_refused(path):
    save_file({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a manitorch bank"):
        mt.Bank.load(path)
    torch.save({"weight": torch.ones(2)}, path)
    with pytest.raises(ValueError, match="not a bank file"):
        mt.Bank.load(path)


def test_a_full_disk_leaves_the_old_file_whole(path, saved):
    before, limit = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    larger = mt.discretize(pattern_manifold(), 2000, method="random")
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**21, limit[1]))
    try:
        with pytest.raises(OSError, match=f"cannot save .*{path.name}"):
            larger.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_a_save_killed_midway_leaves_the_old_file_whole(path, saved):
    before = path.read_bytes()
    script = f"""
import resource, signal, sys, manitorch as mt
bank = mt.Bank.load(sys.argv[1])
bank.metadata["new"] = True
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, ({len(before) // 2},) * 2)
bank.save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-Bc", script, path]).returncode == -signal.SIGXFSZ
    assert [draft.stat().st_size for draft in path.parent.glob(".*.tmp")] == [len(before) // 2]
    assert path.read_bytes() == before


def test_saving_follows_a_link_and_keeps_permissions(path, saved):
    path.chmod(0o640)
    link = path.with_name("link")
    link.symlink_to(path)
    mt.discretize(line(0), 2, method="grid").save(link)
    assert (link.is_symlink(), path.stat().st_mode & 0o777, len(mt.Bank.load(path))) == (
        True,
        0o640,
        2,
    )


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_a_name_need_not_be_utf8(tmp_path, saved):
    path = tmp_path / os.fsdecode(b"pi\xe8ces") / os.fsdecode(b"b\xe4nk.safetensors")
    path.parent.mkdir()
    saved.save(path)
    assert os.listdir(os.fsencode(path.parent)) == [b"b\xe4nk.safetensors"]
    assert torch.equal(mt.Bank.load(path, device=PLACE["device"]).templates, saved.templates)
