"""``manitorch demo``."""

import math
from argparse import Namespace

import torch
from torch import Tensor

from manitorch import plot
from manitorch.cli.outputs import require_safe_output, writing
from manitorch.discretize import discretize
from manitorch.evaluation import registration_error
from manitorch.manifolds.pattern import PatternManifold

_METHODS = ("random", "grid", "remd", "auto")
_SIZES = (8, 16, 32, 64)
_TRAIN_COUNT = 400
_TEST_COUNT = 200


def demo(options: Namespace) -> None:
    """Compare random, grid, REMD and auto on generated images, and draw the result."""
    require_safe_output(options.output, [])
    manifold = PatternManifold(_draw_key(), shift_x=(-7, 7), shift_y=(-7, 7)).to(options.device)
    train, test = _simulate_photos(manifold).split([_TRAIN_COUNT, _TEST_COUNT])
    print(f"Registration error on {_TEST_COUNT} unseen noisy images of a key (lower is better)")
    print("templates" + "".join(f"{method:>8}" for method in _METHODS), flush=True)
    errors: dict[str, dict[int, float]] = {method: {} for method in _METHODS}
    for size in _SIZES:
        for method in _METHODS:
            bank = discretize(manifold, size, signals=train, method=method)
            errors[method][size] = float(registration_error(bank, test).mean())
        print(
            f"{size:>9}" + "".join(f"{scores[size]:8.3f}" for scores in errors.values()), flush=True
        )

    figure = plot.matches(bank, test, limit=5)
    figure.set_size_inches(11.5, 4.2)
    layout = figure.get_layout_engine()
    assert layout is not None
    layout.set(rect=(0, 0, 0.58, 1))  # type: ignore[call-arg]
    plot.accuracy(
        errors, ylabel="registration error", axes=figure.add_axes((0.65, 0.2, 0.33, 0.74))
    )
    output = options.output if options.output.suffix else options.output.with_suffix(".png")
    with writing(output) as path:
        figure.savefig(path, dpi=100)
    print(f"wrote {output}")


def _draw_key() -> Tensor:
    y, x = torch.meshgrid(*[torch.arange(50.0) - 24.5] * 2, indexing="ij")

    def box_distance(centre_x: float, centre_y: float, width: float, height: float) -> Tensor:
        return torch.maximum((x - centre_x).abs() - width / 2, (y - centre_y).abs() - height / 2)

    ring = (torch.hypot(x + 9, y) - 5.5).abs() - 2.2
    boxes = [(6, 0, 21, 4.5), (14.5, 4, 4, 7), (8, 3, 3.5, 5)]
    signed_distance = torch.stack([ring, *(box_distance(*box) for box in boxes)]).amin(0)
    return torch.sigmoid(-2.5 * signed_distance) * (signed_distance < 2)


def _simulate_photos(manifold: PatternManifold) -> Tensor:
    """Keys dropped near one spot, as on a conveyor: any angle, but few of the possible shifts."""
    generator = torch.Generator().manual_seed(0)
    angles = (torch.rand(_TRAIN_COUNT + _TEST_COUNT, 1, generator=generator) - 0.5) * math.tau
    shifts = 3 * torch.cat([angles.cos(), angles.sin()], dim=1)
    shifts += 0.8 * torch.randn(shifts.shape, generator=generator)
    clean = manifold.render(torch.cat([angles, shifts], dim=1).to(manifold.device))
    return clean + 0.08 * torch.randn(clean.shape, generator=generator).to(clean)
