import csv
import dataclasses
import errno
import itertools
import json
import os
import shutil
import subprocess
import warnings
from pathlib import Path

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey import cli, studies
from jaxmonkey.drawing import canvas, fonts
from jaxmonkey.reports import conditions, latex, plots, tables
from tests.studies.study_parts import Scatter, run

LABELS = ["μ+λ Ωμέγα", "差分进化", "Žluť Привет", r"[a]_$\b{ & 5% #"]


def test_every_output_says_what_was_run(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxmonkey.reports.page._figures", lambda study: ())
    problem = jm.Problem(lambda x: x @ x, jm.Box(-3.25, 4.75, shape=2), "own", 0.0, np.zeros(2))
    settings = {"shift": 7717, "rotate": 8818, "seed": 9919, "max_evals": 123, "runs": 2}
    study = studies.study(Scatter(0.375), problem, out=tmp_path, **settings)
    facts = "7717", "8818", "9919", "123", "4.75", "0.375", "float64", jm.__version__
    for name in "report.html", "runs.csv", "tables.md", "tables.tex":
        assert [fact for fact in facts if fact not in (tmp_path / name).read_text("utf-8")] == [], name
    assert list(studies.load(tmp_path).rows()) == list(study.rows())
    assert conditions.title(study.outcomes) == "own, shifted, rotated, wrapped, n = 2"


def test_a_label_whose_fields_vary_says_which_problem_had_which():
    sphere = jm.problems.get("sphere", 2)
    cells = [
        studies.Cell(Scatter(spread), sphere, runs=2, max_evals=20, method_label="S", problem_label=problem)
        for problem, spread in {"a": 0.125, "b": 0.375, "c": 0.125}.items()
    ]
    problems, methods, _ = conditions.tables(studies.run(cells).outcomes)
    assert [(row[0], row[-1]) for row in problems.rows] == [("a", "S #1"), ("b", "S #2"), ("c", "S #1")]
    assert [row[2] for row in methods.rows if row[0] == "S #2"] == ["0.375"]
    assert "0.125" in [row[2] for row in methods.rows if row[0] == "S #1"]


def test_what_an_old_store_lacks_is_unknown():
    study = studies.load(Path(__file__).parents[1] / "studies/format_1")
    assert {row[name] for row in study.rows() for name in ("shift", "rotate", "bounds")} == {"unknown"}
    assert "shift unknown" in repr(study)


def test_the_ioh_export_holds_every_run(tmp_path):
    study = run(out=tmp_path, methods={"../a": Scatter(0.1), "差分": Scatter(0.5)}, tolerance=1e-3)
    assert cli.main(["export", str(tmp_path), "--format", "ioh", "--out", str(tmp_path / "ioh")]) == 0
    for path, outcome in zip(sorted(tmp_path.glob("ioh/*/*.json")), study, strict=True):
        index = json.loads(path.read_text())
        (scenario,) = index["scenarios"]
        assert (index["algorithm"]["name"], index["function_name"], scenario["dimension"]) == outcome._place
        blocks = (path.parent / scenario["path"]).read_text().split("evaluations raw_y\n")[1:]
        runs = [np.array(list(csv.reader(block.splitlines(), delimiter=" ")), float) for block in blocks]
        assert [rows[-1].tolist() for rows in runs] == np.c_[outcome.result.nfev, outcome.errors].tolist()
        assert all(rows[0, 0] == 1 and (np.diff(rows, axis=0) * [1, -1] >= 0).all() for rows in runs)
    with pytest.raises(ValueError, match="from: ioh"):
        studies.export(study, tmp_path, "coco")


@pytest.mark.parametrize("name", ["study.json", ".npz", "runs.csv", "tables.tex", "convergence.pdf"])
def test_a_full_disk_names_the_file(name, tmp_path, monkeypatch):
    def sync(descriptor):
        if any(name in path.name for path in tmp_path.rglob("*.partial")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=f"No space.*{name}'"):
        run(out=tmp_path, report=True)
    assert not list(tmp_path.rglob("*.partial"))


@pytest.mark.parametrize(
    "values",
    [[1e-5, 9e299], [5e-324, 1], [0, 1e-300, 4e3], [0, 1e-300, 9e249], [1e150, 9e249], [-9e249, 9e249]],
    ids=str,
)
def test_an_axis_holds_values_of_any_size(values):
    figure, (axes,) = canvas.panels([""])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        shown = canvas.value_axis(axes, [np.array(values)], errors=values[0] >= 0)(np.array(values))
        axes.fill_between(range(len(values)), shown, shown)
        figure.draw_without_rendering()
    low, high = axes.get_ylim()
    assert -np.inf < low <= np.nanmin(shown) <= np.nanmax(shown) <= high < np.inf


def test_a_figure_draws_no_letter_as_a_box(tmp_path):
    study = run(methods={label: Scatter(0.1) for label in LABELS})
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        plots.boxes(study).savefig(tmp_path / "boxes.png")
    assert fonts.drawable("μ\U0010fffd")[0] == "μ[U+10FFFD]"


def test_pdflatex_is_given_only_letters_that_it_has():
    assert latex.text("μ+λ é") == r"$\mu$+$\lambda$ é"
    assert latex.text("差").endswith(r"差}\else{{[}U+5DEE{]}}\fi{}")


@pytest.mark.parametrize(("engine", "packages"), [("pdflatex", ""), ("xelatex", ",fontspec")])
def test_tables_compile_with_labels_in_any_script(engine, packages, tmp_path):
    if not shutil.which(engine):
        pytest.skip(f"{engine} is not installed")
    study = run(methods={label: Scatter(0.1) for label in LABELS}, tolerance=1e-3)
    body = "".join(table.latex() for table in tables.standard(study) + conditions.tables(study))
    head = rf"\documentclass{{article}}\usepackage{{booktabs,graphicx{packages}}}\begin{{document}}"
    (tmp_path / "paper.tex").write_text(head + body + r"\end{document}", "utf-8")
    done = subprocess.run(
        [engine, "-interaction=nonstopmode", "paper.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")


def test_a_scaling_figure_has_clear_labels_and_does_not_magnify_a_flat_cost():
    (outcome,) = run(methods=[Scatter(0.1)], tolerance=1e9)
    cells = [
        dataclasses.replace(outcome, problem=name, dim=dim)
        for name in "abc"
        for dim in range(1000, 7501, 500)
    ]
    figure = plots.scaling(studies.Study(tuple(cells)))
    figure.draw_without_rendering()
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert len(boxes) >= 3
        assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))
        assert axes.get_ylim()[1] >= 9.99 * axes.get_ylim()[0]
