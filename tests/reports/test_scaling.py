"""What a study says when few of its runs succeed. The results are made up."""

import io
import math

import numpy as np
import pytest

from jaxmonkey import studies
from jaxmonkey.reports import plots, tables
from jaxmonkey.run.result import History, Result

TARGET = 1e-3


def outcome(method, dim, errors, nfev, target=TARGET):
    """Five runs, each of which spent `nfev` evaluations."""
    fun, nfev, zeros = np.array(errors, float), np.full(5, nfev), np.zeros(5, int)
    history = History(np.c_[zeros + 1, nfev], np.c_[fun + 1e4, fun])
    counts = {"nfev": nfev, "ngev": zeros, "nit": zeros, "status": zeros, "violation": zeros}
    flags = {"success": fun <= (target or np.inf), "feasible": zeros == 0}
    result = Result(x=np.zeros((5, 1)), fun=fun, history=history, **counts, **flags)
    settings = {"method": {"name": method}, "seed": [0, 0], "runs": 5, "shift": "none", "rotate": "none"}
    settings |= {"target": target, "max_evals": 100 * dim, "max_iters": None}
    return studies.Outcome(method, "bowl", dim, 0.0, result, settings, {}, 0.0)


@pytest.fixture(scope="module")
def study():
    good = [
        outcome("good", 10, [1e-15] * 5, 100),
        outcome("good", 100, [1e-9, 1e-9, 1, 2, 3], 400),
        outcome("good", 1000, [1, 2, 3, 4, 50], 100_000),
    ]
    poor = [outcome("poor", n, n * np.arange(20, 25), 100 * n) for n in (10, 100, 1000)]
    return studies.Study((*good, *poor))


def words(table, row):
    return " ".join(table.text().splitlines()[row].split())


def test_the_fixed_budget_table_has_the_median_and_quartiles_down_to_the_target(study):
    table = tables.fixed_budget(study)
    assert words(table, 1) == "bowl 10 1,000 ≤ 0.001 220 (210 to 230)"
    assert words(table, 2).startswith("bowl 100 10,000 1 (0.001 to 2)")
    assert table.title in [one.title for one in tables.standard(study)]
    assert words(tables.errors(study), 1) == "bowl 10 ≤ 0.001 * 220"


def test_the_fixed_budget_figure_has_the_spread_and_the_budget(study):
    (axes,) = plots.fixed_budget(study).axes
    assert axes.lines[0].get_xydata().tolist() == [[10, TARGET], [100, 1], [1000, 3]]
    extremes, quartiles = (bars.get_segments()[-1][:, 1].tolist() for bars in axes.collections[:2])
    assert (extremes, quartiles) == ([1, 50], [2, 4])
    assert "1,000 to 100,000" in axes.get_xlabel()


def test_a_running_time_with_no_success_is_shown_as_a_lower_bound(study):
    times = tables.running_times(study)
    assert words(times, 3) == "bowl 1,000 > 500,000 > 500,000"
    assert words(tables.summary(study), 4).endswith(" > 5,000")
    assert r"\textgreater{} $500{,}000$" in times.latex()
    assert times.rows[2][2] == math.inf  # a program must not take the bound for the value
    hollow = [line for line in plots.scaling(study).axes[0].lines if line.get_markerfacecolor() == "white"]
    assert [list(line.get_ydata()) for line in hollow[:2]] == [[500_000], [5000, 50_000, 500_000]]


def test_an_exponent_comes_with_what_it_rests_on(study):
    good, poor = tables.scaling(study).rows
    assert good[2:4] == ["2 of 3", pytest.approx(1)]
    assert good[-2:] == ["10 (5/5); 100 (2/5)", "1,000 !"]
    assert math.isnan(poor[3])
    assert poor[-2:] == ["none", "10; 100; 1,000"]
    (axes,) = plots.scaling(study).axes
    label = axes.get_legend().get_texts()[0].get_text()
    assert label == "$n^{1.00}$ (no interval), 7/10 successes\nin 2 dimensions, 10 to 100"
    assert "2/5" in [text.get_text() for text in axes.texts]


def test_passing_the_target_by_far_does_not_look_better(study):
    small = studies.Study((study["good", "bowl", 10], study["poor", "bowl", 10]))
    for figure in plots.convergence(small), plots.boxes(small):
        assert TARGET / 10 < figure.axes[0].get_ylim()[0] < TARGET
    assert [text.get_text() for text in plots.ecdf(small).axes[0].texts] == ["no target reached: poor"]


@pytest.mark.parametrize(("errors", "target"), [([np.inf] * 5, TARGET), ([0, 0, 0, 1, np.inf], None)])
def test_runs_that_found_nothing_or_the_exact_minimum(errors, target):
    study = studies.Study(tuple(outcome("a", n, errors, 100, target) for n in (2, 4)))
    assert tables.fixed_budget(study).rows[0][-1] == errors[2]
    for figure in plots.fixed_budget(study), plots.scaling(study):
        figure.savefig(io.BytesIO(), format="svg")
        assert np.isfinite(figure.axes[0].get_ylim()).all()
