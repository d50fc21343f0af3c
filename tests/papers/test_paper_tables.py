"""The published data, the verdicts and the tables. Nothing here compiles a method."""

import math

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey import papers
from jaxmonkey.papers import figures, maga, makha, smo, verdicts
from jaxmonkey.papers.experiment import Line
from jaxmonkey.papers.reproduction import chosen, plan, tally
from jaxmonkey.studies import Outcome


def pretend(row, cell, worse=False):
    """Runs that end at the published figures, or far behind them."""
    f_min, runs = cell.problem.f_min, 100
    stated = row.get("median") or row.get("mean")
    value = figures.value(stated) if stated else f_min + figures.value(row.get("error", "0"))
    evaluations = figures.value(row.get("evaluations", "1"))
    spread = figures.value(row["deviation"]) if "error" in row else 0
    result = jm.Result(
        **dict.fromkeys(("x", "ngev", "nit", "status", "violation", "history")),
        fun=value + 1e8 * worse + spread * np.resize([1, -1], runs),
        nfev=np.full(runs, evaluations * (10 if worse else 1)),
        success=np.arange(runs) < (0 if worse else int(row.get("successes", runs))),
        feasible=np.ones(runs, bool),
    )
    return Line(
        row, Outcome(row["method"], row["problem"], cell.problem.dim, f_min, result, {"target": 0}, {}, 0)
    )


def tables_of(experiment, lines):
    return [table for make in experiment.tables.values() for table in make(lines)]


@pytest.fixture(scope="module")
def planned():
    """Every default experiment's lines and cells."""
    return {
        paper: [(one, [(row, one.cell(row)) for row in one.rows]) for one in chosen(paper, None)]
        for paper in papers.PAPERS
    }


def verdict_counts(planned, paper, worse):
    counts = {}
    for experiment, lines in planned[paper]:
        tables = tables_of(experiment, [pretend(row, cell, worse) for row, cell in lines])
        assert all(len(row) == len(table.columns) for table in tables for row in table.rows)
        counts |= {(title, column): numbers for title, column, *numbers in tally(tables).rows}
    return counts


@pytest.mark.parametrize("paper", papers.PAPERS)
def test_the_published_figures_agree_with_themselves(planned, paper):
    for (title, _), (agrees, better, worse) in verdict_counts(planned, paper, worse=False).items():
        if "exponent" not in title:  # only the count at n = 10,000 is published
            assert (agrees > 0, better, worse) == (True, 0, 0), title


@pytest.mark.parametrize("paper", papers.PAPERS)
def test_runs_far_behind_the_paper_are_worse(planned, paper):
    relative = "exponent", "Mann-Whitney", "acceleration", "Figure"
    for (title, column), (agrees, better, worse) in verdict_counts(planned, paper, worse=True).items():
        assert worse > 0 or any(word in title for word in relative), title
        if not column.endswith("SR verdict") and not any(word in title for word in relative):
            assert agrees == better == 0, title


@pytest.mark.parametrize("paper", papers.PAPERS)
def test_tables_survive_failed_cells(planned, paper):
    for experiment, lines in planned[paper]:
        for kept in lines[:1], lines[1:]:
            assert all(table.markdown() for table in tables_of(experiment, [pretend(*line) for line in kept]))


def test_smo_table_2_gives_the_papers_tables_3_and_4(planned):
    lines = [pretend(*line) for line in planned["smo"][0][1]]
    (signs,), (rates,) = smo.table_3(lines), smo.table_4(lines)
    plus = [4, 4, 3, 4, 4, 3, 4, 3, 4, 3, 4, 4, 2, 1, 1, 2, 3, 4, 3, 4, 0, 2, 4, 1, 4, 4]
    assert [row[1].count("+") for row in signs.rows] == plus
    assert sum(plus) == 79  # as the text says
    assert rates.rows[0][1::3] == pytest.approx([1.809734013, 3.035029306, 2.373119322, 1.404530218])
    assert rates.rows[25][1::3] == pytest.approx([2.206285276, 16.49690851, 1.883336073, 3.256342813])


def test_makha_table_4_gives_the_papers_24_wins(planned):
    (profile,) = makha.profile_table([pretend(*line) for line in planned["makha"][0][1]])
    assert profile.rows[0][profile.columns.index("paper best")] == 24


@pytest.mark.parametrize(("paper", "added", "functions"), [(makha, makha.DIAGONAL, 7), (smo, smo.TRIALS, 26)])
def test_an_added_reading_stands_beside_the_texts(planned, paper, added, functions):
    ((experiment, lines),) = planned[paper.__name__.rpartition(".")[2]]
    first = tables_of(experiment, [pretend(row, cell, row["method"] != added) for row, cell in lines])[0]
    text, other = paper.READINGS
    assert len(first.rows) == functions
    for reading, verdict in (text, "worse"), (other, "agrees"):
        column = first.columns.index(f"{reading} {'AFE ' * (paper is smo)}verdict")
        assert {row[column] for row in first.rows} == {verdict}


def test_the_scaling_fit_finds_a_known_exponent(planned):
    (lines,) = (lines for experiment, lines in planned["maga"] if "scaling" in experiment.tables)
    grown = [pretend(row | {"evaluations": str(int(row["dim"]) ** 0.8)}, cell) for row, cell in lines]
    rows = {row[0]: row for row in maga.scaling_tables(grown)[1].rows}
    assert rows["f1"][2] == pytest.approx(0.8)
    assert [rows[name][-1] for name in ("f1", "f4", "f9")] == ["agrees", "worse", None]


def test_cells_have_the_papers_settings(planned):
    def cell(paper, **columns):
        lines = (line for _, lines in planned[paper] for line in lines)
        (found,) = (cell for row, cell in lines if columns.items() <= row.items())
        return found

    revised = cell("ma", table="6", problem="f7", method="origin")
    assert (revised.max_iters, revised.method.climb_steps, revised.method.step_length) == (1100, 500, 1e-4)
    assert cell("maga", method="MAGA", problem="f1", dim="20").target == pytest.approx(-8379.658 * 0.9999)
    assert cell("maga", method="BGA", problem="f2", dim="20").target == 0.1
    assert cell("gea", method="GEA", problem="F4", dim="30").method.population_size == 12_000
    assert cell("makha", method="MA", problem="f8").method.somersault_interval == (-10, 30)
    assert [cell("makha", method="MAKHA", problem=f).method.variant for f in ("f20", "f21")] == ["I", "II"]
    diagonal = jm.MAKHA("II", draws="agent", somersault_bounds="clip", radius_widths="sum")
    assert cell("makha", method=makha.DIAGONAL, problem="f21").method == diagonal
    assert cell("smo", method=smo.TRIALS, problem="f5").method.local_limit_counts == "trials"


@pytest.mark.parametrize(
    ("ours", "published", "f_min", "verdict"),
    [
        (0.02, "0.0103", 0, "agrees"),
        (0.04, "0.0103", 0, "worse"),
        (0.003, "0.0103", 0, "better"),
        (1e-20, "1.4e-36", 0, "agrees"),  # both are negligible
        (3e-5, "1e-3", 0, "better"),
        (9e-5, "0.0000", 0, "agrees"),  # four decimals say no more
        (9e-5, "0", 0, "worse"),
        (-12000, "-12569.1378", -12569.4866, "worse"),
        (-959.6406, "-959.641", -959.6407, "agrees"),  # rounded to below the minimum
        (math.nan, "1", 0, "worse"),
        (math.inf, "136?", 0, "worse"),
    ],
)
def test_verdicts_on_values(ours, published, f_min, verdict):
    assert verdicts.on_value(ours, published, f_min, 1e-8) == verdict


def test_verdicts_on_success_rates_allow_for_few_runs():
    assert verdicts.on_successes(2, 4, 77, 100) == "agrees"
    assert verdicts.on_successes(50, 100, 77, 100) == "worse"
    assert verdicts.on_successes(100, 100, 77, 100) == "better"


def test_tables_are_chosen_by_name():
    def names(paper, table):
        return [name for one in chosen(paper, table) for name in one.tables]

    assert names("ma", None) == ["1", "4", "5", "6", "7", "8"]
    assert names("ma", "8-F5") == ["8-f5"]
    assert names("maga", ["Scaling", "II", 2]) == ["2", "scaling"]
    assert names("smo", 4) == ["4"]


def test_a_quick_plan_keeps_the_settings():
    (experiment,) = chosen("gea", 3)
    lines = plan(experiment, quick=True, runs=3)
    assert 0 < len(lines) < len(experiment.rows)
    assert all((cell.runs, cell.max_evals) == (3, int(row["evaluations"])) for row, cell in lines)
