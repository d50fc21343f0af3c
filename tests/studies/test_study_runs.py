import csv
import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from study_parts import Scatter, bowl, broken, fragile, run, run_fragile

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.studies import runner, schedule
from jaxmonkey.studies.cell_identity import Identity

BOX = jm.Box(-1, 1, shape=2)


@pytest.fixture
def calls(monkeypatch):
    """The method of each cell that really runs."""
    made = []

    def counted(problem, **options):
        made.append(options["method"])
        return jm.minimize(problem, **options)

    monkeypatch.setattr(runner, "minimize", counted)
    return made


def test_a_cell_is_the_same_call_of_minimize():
    outcome = run(seed=3, tolerance=1e-3)["far", "bowl"]
    alone = jm.minimize(
        bowl, BOX, method=Scatter(0.5), args=(0.25,), runs=6, seed=3, max_evals=200, target=1e-3
    )
    jax.tree.map(np.testing.assert_array_equal, outcome.result, alone)


def test_new_limits_and_real_fields_do_not_compile(compilations):
    run()
    before = len(compilations)
    run(methods=[Scatter(0.2), Scatter(0.7)], seed=5, max_evals=50, args=(0.5,))
    assert len(compilations) == before


def test_runs_csv_has_a_row_per_run(tmp_path):
    study = run(out=tmp_path, tolerance=1e-3)
    frame = pd.read_csv(tmp_path / "runs.csv")
    assert list(frame.method) == ["near"] * 6 + ["far"] * 6
    assert list(frame.run) == [*range(6)] * 2
    np.testing.assert_allclose(frame.fun[6:], study["far", "bowl", 2].result.fun, rtol=1e-10)
    assert frame.success.dtype == bool
    assert list(frame.success) == list(frame.status == "target") == list(frame.error <= 1e-3)


def test_only_what_is_missing_runs_and_nothing_is_destroyed(tmp_path, calls):
    run(out=tmp_path)
    renamed = run(out=tmp_path, methods={"a": Scatter(0.1), "b": Scatter(0.1), "c": Scatter(0.9)})
    assert [method.reach for method in calls] == [0.1, 0.5, 0.9]
    assert renamed.methods == studies.load(tmp_path).methods == ["a", "b", "c"]
    run(out=tmp_path)
    assert len(calls) == 3


def key(fun=bowl, box=BOX, method=None, constraints=(), **options):
    problem = jm.Problem(fun, box, constraints=constraints)
    return Identity(studies.Cell(method or Scatter(), problem, **{"args": (0.25,)} | options)).key


def test_every_setting_is_part_of_a_cells_key():
    def reading(data):
        return lambda x, centre: (x * data).sum()

    keys = [
        key(),
        key(seed=1),
        key(runs=3),
        key(max_evals=7),
        key(max_iters=7),
        key(target=0.1),
        key(args=(0.5,)),
        key(x0=[0, 0]),
        key(box=jm.Box(-1, 2, shape=2)),
        key(box=jm.Box(np.float32(-1), np.float32(1), shape=2)),
        key(method=Scatter(0.31)),
        key(constraints=(lambda x, centre: x[0],)),
        key(lambda x, centre: bowl(x, centre) + 1e-12),
        key(reading(np.array([1.0, 2.0]))),
        key(reading(np.array([1.0, 3.0]))),
        key(jm.host(reading(np.array([1.0, 2.0])))),
        key(jm.host(reading(np.array([1.0, 3.0])))),
    ]
    assert len(set(keys)) == len(keys)
    assert key(lambda x, centre: bowl(x, centre), method_label="other") == keys[0]


@pytest.mark.parametrize("body", ["return {}", "return (lambda: {})()", "return '{}'"])
def test_an_edit_to_a_users_method_changes_the_key(body):
    def edited(number):
        namespace = {"jm": jm, "__name__": "mine"}
        exec(f"class Mine(jm.Method):\n def step(self, *_): {body.format(number)}", namespace)
        return key(method=namespace["Mine"]())

    assert edited(1) == edited(1) != edited(2)


def test_a_failing_cell_does_not_lose_the_rest(tmp_path):
    with pytest.warns(studies.CellFailed, match="no licence"):
        study = run({"traced": broken, "hosted": jm.host(broken), "good": bowl}, out=tmp_path)
    for found in study, studies.load(tmp_path):
        assert found.problems == ["good"]
        assert len(found.failures) == 4
    with pytest.raises(KeyError, match="no licence"):
        study["near", "hosted"]


def test_an_interrupted_cell_is_not_saved(tmp_path, monkeypatch):
    monkeypatch.setenv("STUDY_TEST_SIGNAL", "SIGINT")
    with pytest.raises(KeyboardInterrupt):
        run_fragile(tmp_path)
    assert studies.load(tmp_path).problems == ["safe"]
    assert len(pd.read_csv(tmp_path / "runs.csv")) == 12


def test_a_host_objective_sees_only_the_evaluations_that_count():
    seen = []
    study = run(jm.host(lambda x, centre: seen.append(x) or fragile(x, centre)), max_evals=20)
    assert len(seen) == sum(outcome.result.nfev.sum() for outcome in study) == 240


def test_a_damaged_cell_runs_again(tmp_path):
    run(out=tmp_path)
    before, cell = (tmp_path / "runs.csv").read_bytes(), next((tmp_path / "cells").iterdir())
    cell.write_bytes(cell.read_bytes()[:500])
    with pytest.warns(UserWarning, match="damaged"):
        run(out=tmp_path)
    assert (tmp_path / "runs.csv").read_bytes() == before


def test_format_1_stays_readable_and_a_later_one_is_left_alone(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "study")
    with (folder / "runs.csv").open() as file:
        written = list(csv.DictReader(file))
    rows = list(studies.load(folder).rows())
    assert [{name: str(row[name]) for name in written[0]} for row in rows] == written != []
    (folder / "study.json").write_text(json.dumps({"format": 2}))
    with pytest.raises(ValueError, match="upgrade"):
        run(out=folder)


def test_cells_that_share_a_program_run_together_and_find_it_ready(compilations):
    cells = [studies.grid(Scatter(reach), "sphere", [1, 2]) for reach in (0.1, 0.2)]
    jobs, dims = [schedule.Job(cell, Identity(cell)) for cell in cells[0] + cells[1]], []
    for job in schedule.compiled_ahead(jobs, tuple(jax.devices())):
        dims.append(job.cell.problem.dim)
    before = len(compilations)
    jm.minimize(job.cell.problem, **job.cell._options)
    assert (dims, len(compilations)) == ([1, 1, 2, 2], before)


@pytest.mark.parametrize(
    "changes",
    [
        {"runs": 1e12},
        {"dims": 1e12},
        {"dims": range(1, 10**9)},
        {"methods": jm.DE(10**7), "dims": [2, 10**5]},
    ],
)
def test_an_oversized_study_is_refused_before_anything_runs(changes, tmp_path, calls):
    with pytest.raises(MemoryError, match="Use "):
        run("sphere", **{"args": ()} | changes, out=tmp_path / "out")
    assert not calls
    assert not (tmp_path / "out").exists()
