"""Banks built to a tolerance, against stochastic placement at the same coverage."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import manitorch as mt
from benchmarks import common, protocols

_COVERAGE = 0.95


def stochastic_size(manifold: mt.Manifold, tolerance: float, fresh: Tensor, coverage: float) -> int:
    """Keep each random proposal that is not yet covered, until ``coverage`` of ``fresh`` is."""
    generator, fresh = torch.Generator().manual_seed(2), fresh.flatten(1)
    kept, covered = fresh[:0], fresh.new_zeros(len(fresh), dtype=torch.bool)
    while True:
        for proposal in manifold(manifold.domain.sample(256, generator)).flatten(1):
            if not ((kept - proposal).norm(dim=1) <= tolerance).any():
                kept = torch.cat([kept, proposal[None]])
                covered |= fresh @ proposal >= 1 - tolerance**2 / 2
                if covered.double().mean() >= coverage:
                    return len(kept)


def sizes(options: Namespace) -> Iterator[dict[str, Any]]:
    """Signals are drawn from the manifold. Both banks cover the same share of fresh ones."""
    screw = protocols.screw_manifold(protocols.screw_photographs(options.data)[0])
    airplane = mt.ObjectManifold(protocols.mesh_files(options.data)["airplane"][0], align="pca")
    cases = [
        ("screw", screw, 0.65),
        ("screw", screw, 0.5),
        ("airplane", airplane, 0.6),
        ("airplane", airplane, 0.45),
    ]
    for name, manifold, tolerance in [("screw", screw, 1.0)] if options.quick else cases:
        manifold.to(options.device)
        bank, seconds = common.timed(
            lambda m=manifold, t=tolerance: mt.discretize(m, tolerance=t, coverage=_COVERAGE),
            options.device,
        )
        fresh = manifold(manifold.domain.sample(4000, torch.Generator().manual_seed(1)))
        # A signal of the manifold is its own projection, so its distance is its error.
        coverage = float((bank.match(fresh).distance <= tolerance).double().mean())
        baseline = stochastic_size(manifold, tolerance, fresh, coverage)
        yield {
            "manifold": name,
            "tolerance": tolerance,
            "templates": len(bank),
            "fresh coverage": f"{coverage:.1%}",
            "stochastic": baseline,
            "ratio": f"{len(bank) / baseline:.2f}",
            "fit": f"{seconds:.1f} s",
        }


if __name__ == "__main__":
    common.run_parts(__doc__, "tolerance", [sizes])
