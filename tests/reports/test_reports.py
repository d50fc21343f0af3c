import dataclasses
import html.parser
import io

import jax
import numpy as np
import pandas as pd
import pytest

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.reports import plots, tables
from jaxmonkey.studies import bias
from tests.studies.study_parts import Scatter, bowl, run

NAMES = ["=1+1 <script>x</script>", r"../up_$\bad{ & 5% | #"]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.texts = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.sources += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_the_report_is_whole_and_names_stay_plain_text(tmp_path):
    methods = dict(zip(NAMES, [Scatter(0.1), Scatter(0.5)], strict=True))
    out = tmp_path / "out"
    run({NAMES[1]: bowl}, methods=methods, title=NAMES[0], tolerance=1e-3, out=out, report=True)
    page = Page((out / "report.html").read_text("utf-8"))
    assert "script" not in page.tags
    assert set(NAMES) <= set(page.texts)
    assert [source[:15] for source in page.sources] == ["data:image/png;"] * 4
    assert list(pd.read_csv(out / "runs.csv").method.unique()) == ["'" + NAMES[0], NAMES[1]]
    assert r"../up\_\$\textbackslash{}bad\{ \& 5\% \textbar{} \#" in (out / "tables.tex").read_text("utf-8")
    assert r"=1+1 \<script\>x\</script\>" in (out / "tables.md").read_text("utf-8")
    assert list(tmp_path.iterdir()) == [out]
    assert {path.stem for path in (out / "figures").iterdir()} == {"convergence", "ecdf", "profiles", "boxes"}


def test_a_table_in_each_format():
    table = studies.Table("T", ["name", "value"], [["a_b", 22827], ["c", 1.25e-8], ["d", None]])
    assert table.text().splitlines() == [
        "name     value",
        "a_b     22,827",
        "c     1.25e-08",
        "d          n/a",
    ]
    assert table.markdown().splitlines()[3:5] == ["| ---- | -------: |", "| a_b  |   22,827 |"]
    assert r"$1.25 \times 10^{-8}$" in table.latex()
    assert 'nowrap">(2.5e-08)</span>' in dataclasses.replace(table, rows=[["1 (2.5e-08)", 1]]).html()
    assert dataclasses.replace(table, rows=table.rows * 20).latex().count(r"\begin{table}") == 2


def made_up(method, dim, nfev, success=True, problem="bowl", fun=0.0):
    real = run(tolerance=1e-3).outcomes[0]
    changes = {"nfev": nfev + np.arange(6) - 2.5, "success": np.full(6, success), "fun": np.full(6, fun)}
    result = dataclasses.replace(real.result, **changes)
    return dataclasses.replace(real, method=method, problem=problem, dim=dim, result=result)


@pytest.fixture(scope="module")
def scaled():
    linear = [made_up("linear", n, 100 * n) for n in (2, 4, 8)]
    return studies.Study((*linear, *(made_up("square", n, 100 * n**2, n < 8) for n in (2, 4, 8))))


def test_the_standard_tables(scaled):
    assert [row[2] for row in tables.acceleration(scaled).rows] == [2, 4, 8]
    assert all(row[2].startswith("better") for row in tables.comparison(scaled).rows)
    assert all(row[2].startswith("worse") for row in tables.comparison(scaled, "square").rows)
    assert [row[2:4] for row in tables.ranking(scaled).rows] == [(3, 3), (2, 0)]
    fits = [row[2:4] for row in tables.scaling(scaled).rows]
    assert fits == [["3 of 3", pytest.approx(1)], ["2 of 3", pytest.approx(2)]]


def test_an_acceleration_rate_needs_a_success():
    def shown(own, other):
        study = studies.Study((made_up("a", 2, 100, own), made_up("b", 2, 200, other)))
        return tables.acceleration(study).text().splitlines()[1].split()[2:]

    assert shown(True, True) == ["2"]
    assert shown(True, False) == [">", "2"]
    assert shown(False, True) == ["<", "2"]
    assert shown(False, False) == ["n/a"]


def test_the_best_of_a_row_and_those_not_significantly_worse_are_marked():
    counts = {"slow": 900, "best": 100, "close": 101}
    cells = [
        *(made_up(name, 2, nfev) for name, nfev in counts.items()),
        made_up("never", 2, 50, False, fun=1.0),
    ]
    study = studies.Study(tuple(cells))
    times, errors = tables.running_times(study), tables.errors(study)
    assert [cell.mark for cell in times.rows[0][2:]] == ["", "*", "†", ""]
    assert [cell.mark for cell in errors.rows[0][2:]] == ["*", "*", "*", ""]
    low, high = times.rows[0][3].interval
    assert 97.5 < low < 100 < high < 102.5
    assert "**100** (" in times.markdown()
    assert r"{\boldmath $100$} (" in times.latex()


def test_three_runs_cannot_tell_methods_apart():
    def three(outcome):
        return dataclasses.replace(outcome, result=jax.tree.map(lambda part: part[:3], outcome.result))

    study = studies.Study((three(made_up("a", 2, 100)), three(made_up("b", 2, 900))))
    assert tables.comparison(study).rows[0][2] == "cannot tell (p = 0.1)"
    assert [cell.mark for cell in tables.running_times(study).rows[0][2:]] == ["*", "?"]


def test_the_ecdf_ends_at_the_share_of_targets_that_any_run_reaches():
    study = run(methods={"one": Scatter(0.5)})
    errors = study["one", "bowl"].errors
    line = plots.ecdf(study, [100, errors.max(), errors.min(), -1]).axes[0].lines[0]
    per_dimension, share = line.get_data()
    assert (share[0], share[-1]) == (0, pytest.approx(0.75, abs=0.01))
    assert np.interp(1.02 * 200 / 2, per_dimension, share) == pytest.approx((2 + 1 / 6) / 4, abs=0.01)


def test_the_scaling_plot_shows_the_fits(scaled):
    figure = plots.scaling(scaled)
    labels = [text.get_text() for text in figure.axes[0].get_legend().get_texts()]
    assert [label.split()[0] for label in labels[:2]] == ["$n^{1.00}$", "$n^{2.00}$"]


def test_convergence_ends_at_the_median_error():
    result = run().outcomes[0].result
    (line,) = plots.convergence({"one": result}, f_min=-1).axes[0].lines
    assert line.get_xydata()[-1] == pytest.approx([200, np.median(result.fun) + 1])


@pytest.mark.parametrize("value", [0.0, -3.0, np.inf])
def test_convergence_of_awkward_values(value):
    result = run().outcomes[0].result
    history = result.history._replace(fun=np.where(np.arange(64) < 32, abs(value) + 1, value))
    one = dataclasses.replace(result, history=history._replace(nfev=history.nfev[0]))
    plots.convergence({"one": one}, f_min=0).savefig(io.BytesIO(), format="svg")


def test_landscape():
    figure = plots.landscape(jm.problems.get("booth"), [[0, 1], [2, 3]])
    star, agents = figure.axes[0].lines
    assert (star.get_xydata().tolist(), agents.get_xydata().tolist()) == ([[1, 3]], [[0, 1], [2, 3]])
    with pytest.raises(ValueError, match="two dimensions"):
        plots.landscape(jm.problems.get("sphere"))


def test_the_audits_placements_are_the_librarys_own():
    x = np.array([0.5, -1.0, 2.0])
    values = {problem.name: problem(x, *args) for problem, args in bias.placements(3, shift=1, rotate=2)}
    for name in bias.FUNCTIONS:
        plain = jm.problems.get(name, 3)
        diagonal = jm.problems.moved(plain, bias.DIAGONAL * plain.box.upper[0])
        expected = plain, diagonal, jm.problems.get(name, 3, 1), jm.problems.get(name, 3, 1, 2)
        found = [values[f"{name}, {placement}"] for placement in bias.PLACEMENTS]
        np.testing.assert_allclose(found, [problem(x) for problem in expected])


class Shrink(Scatter):
    """Scales the best point toward the origin."""

    def step(self, search, state, rng):
        return search.evaluate(search.best.x * rng.uniform((4, 1)))[0], state


def test_the_audit_exposes_a_pull_to_the_centre_in_one_program(compilations):
    before = len(compilations)
    audit = studies.audit(Shrink(), dim=5, runs=8, max_evals=200)
    assert len(compilations) - before <= 2  # init and advance
    assert [row[1:3] for row in audit.table().rows] == [[name, 0] for name in bias.FUNCTIONS]
    assert all(
        audit.relies_on("Shrink", name) == ["the centre"] for name in ("sphere", "rastrigin", "ackley")
    )
