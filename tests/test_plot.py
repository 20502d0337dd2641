import pytest
import torch

import manitorch as mt
from tests.helpers import array, assert_close, blob, chirp, circle, noisy, pattern_manifold, placed


def colour():
    return placed(
        mt.PatternManifold(torch.stack([blob(variant=v) for v in range(3)]), normalize="zncc")
    )


@pytest.mark.parametrize("kind", [pattern_manifold, colour, chirp, circle])
def test_every_figure_draws_for_every_kind_of_signal(kind):
    manifold = kind()
    signals = noisy(manifold, 30)[1]
    bank = mt.discretize({"$a": manifold, "b$_$": kind()}, 4, method="random")
    figures = (
        mt.plot.templates(bank, 3),
        mt.plot.cells(bank, signals, "b$_$"),
        mt.plot.cells(bank),
        mt.plot.matches(bank, signals.split(1), True, 2),
    )
    assert [len(figure.axes) for figure in figures] == [3, *[len(manifold.domain)] * 2, 6]
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)


def test_figures_show_the_banks_own_numbers():
    manifold = pattern_manifold(shift_y=None)
    signals = noisy(manifold, 50)[1]
    bank = mt.discretize(manifold, 5, signals=signals, method="remd")
    assert_close(mt.plot.convergence(bank).axes[0].lines[0].get_ydata(), bank.history.errors)
    assert_close(mt.plot.cells(bank).axes[0].collections[0].get_offsets(), bank.params)
    nearest = bank.match(manifold(manifold.domain.grid((100, 100)))).index.view(100, 100).T
    assert_close(mt.plot.cells(bank).axes[0].images[0].get_array(), nearest)
    query, match, residual = (
        a.images[0].get_array() for a in mt.plot.matches(bank, signals, limit=1).axes
    )
    assert_close(query - match, residual)
    template = array(bank.templates[bank.match(signals).index[0]])
    assert_close(match / match.max(), template / template.max())


def test_accuracy_draws_means_by_budget():
    figure = mt.plot.accuracy({"auto": {8: [0.6, 0.8], 4: 0.5}})
    assert_close(figure.axes[0].lines[0].get_xydata(), [[4, 0.5], [8, 0.7]])


def test_a_bank_without_history_is_refused():
    with pytest.raises(ValueError, match="no history"):
        mt.plot.convergence(mt.discretize(circle(), 3, method="grid"))
