import matplotlib.pyplot as plt
import pytest

from railtt.demand.fit import fit_demand
from railtt.errors import InputError
from railtt.plots import demand as plots


@pytest.fixture
def fit(example):
    yield fit_demand(example.demand, 480, 500, tails=True)
    plt.close("all")


def test_rate_is_per_minute_and_cumulative_reaches_total(fit):
    ax = plots.rate(fit, ("A", "C"))
    assert ax.patches[0].get_data().values == pytest.approx(5)
    assert ax.lines[0].get_ydata() == pytest.approx(5, rel=0.02)
    for line in plots.cumulative(fit, ("B", "C")).lines:
        assert line.get_ydata()[[0, -1]] == pytest.approx([0, 40])


def test_all_pairs_and_residuals_include_empty_pair(fit):
    titles = [ax.get_title(loc="left") or ax.get_title() for ax in plots.all_pairs(fit).axes]
    assert titles == ["A\n→ B", "A\n→ C", "B\n→ C"]
    assert len(plots.residuals(fit).collections) == 3


def test_rate_rejects_unknown_pair(fit):
    with pytest.raises(InputError, match=r"pair must be .* got \('C', 'A'\)"):
        plots.rate(fit, ("C", "A"))
