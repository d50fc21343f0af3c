import csv

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey import cli, papers, studies
from jaxmonkey.papers import gea
from jaxmonkey.papers.sharing import sharing_programs


def test_a_shared_objective_is_each_cells_own_function():
    names = "gea/F1", "smo/f20", "smo/f23", "beale", "booth", "ma_example_1", "noisy_quartic", "sphere"
    cells = [studies.Cell("de", jm.problems.get(name)) for name in names]
    shared = sharing_programs(cells)
    assert len({cell.problem.fun for cell in shared[:5]}) == 2
    assert shared[5:] == cells[5:]
    for cell, own in zip(shared[:5], cells, strict=False):
        x = np.linspace(0.3, 2, own.problem.dim)
        assert float(cell.problem(x, *cell.args)) == pytest.approx(float(own.problem(x)), rel=1e-14)
        assert (cell.problem.box, cell.problem.f_min) == (own.problem.box, own.problem.f_min)


def test_the_command_reports_and_python_resumes(tmp_path, capsys, monkeypatch):
    (experiment, *_) = gea.EXPERIMENTS
    two = [row for row in experiment.rows if row["method"] == "GEA"][:2]
    monkeypatch.setattr(gea, "EXPERIMENTS", [type(experiment)(two, experiment.cell, experiment.tables)])
    assert cli.main(["reproduce", "GEA", "--table", "2", "--runs", "1", "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr().out
    for text in printed, (tmp_path / "report.html").read_text(), (tmp_path / "tables.md").read_text():
        assert "(1.44e-36)" in text
        assert "quoted" in text
    with (tmp_path / "runs.csv").open() as file:
        assert [(row["problem"], row["nfev"]) for row in csv.DictReader(file)] == [
            ("F1", "50000"),
            ("F2", "50000"),
        ]

    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "cells").iterdir()}
    again = papers.reproduce("gea", tmp_path, runs=1, report=False)
    assert repr(again) in printed
    assert {path: path.stat().st_mtime_ns for path in (tmp_path / "cells").iterdir()} == saved
    for outcome in again.study:
        real = jm.problems.get(f"gea/{outcome.problem}")
        assert outcome.result.fun[0] == pytest.approx(float(real(outcome.result.x[0])), rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["mgaa"], "Did you mean 'maga'"),
        (["ma", "--table", "2"], "Choose from: 1, 4, 5"),
        (["smo", "--runs", "0"], "runs must be a whole number"),
        (["smo", "--runs", "2.5"], "runs must be a whole number"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, capsys, monkeypatch, arguments, message):
    assert cli.main(["reproduce", *arguments, "--out", str(tmp_path / "out")]) == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
