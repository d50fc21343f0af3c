import csv

import pytest

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.studies import study_file
from jaxmonkey.studies.cell_identity import Identity
from tests.studies.study_parts import run


def test_runs_stop_by_tol_and_the_store_and_the_tables_say_so(tmp_path):
    study = run(out=tmp_path, tol=0.5, patience=12)
    for outcome in [*study, *studies.load(tmp_path)]:
        assert (outcome.result.status == jm.Status.CONVERGED).all()
        assert (outcome.result.nfev < 200).all()
        assert all("patience" in message for message in outcome.result.message)
    assert "tol 0.5; patience 12" in studies.tables.summary(study).note
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig") as file:
        assert {(row["tol"], row["patience"]) for row in csv.DictReader(file)} == {("0.5", "12")}

    whole = run(out=tmp_path)
    assert all((outcome.result.nfev == 200).all() for outcome in whole)
    assert "tol" not in next(whole.rows())


def test_only_cells_that_use_them_have_them_in_their_key():
    changes = {}, {"tol": 0}, {"tol": 1e-3}, {"patience": 50}
    plain, *others = (Identity(studies.Cell("de", jm.problems.get("sphere", 2), **c)) for c in changes)
    assert plain.settings.keys().isdisjoint({"tol", "patience"})
    assert len({identity.key for identity in (plain, *others)}) == 4


def test_a_file_tells_the_patience_of_a_study_from_that_of_a_method(tmp_path):
    (tmp_path / "study.toml").write_text(
        "tol = 1e-6\npatience = 500\n"
        'problems = ["sphere", {problem = "lennard_jones", dims = 39, tol = 1e-3}]\n'
        'methods = [{method = "restart", patience = 70}]'
    )
    sphere, cluster = studies.grid(**study_file.read(tmp_path / "study.toml"))
    assert (sphere.tol, sphere.patience, sphere.method.patience) == (1e-6, 500, 70)
    assert (cluster.tol, cluster.problem.f_min) == (1e-3, -44.326801)


@pytest.mark.parametrize("bad", [{"tol": -1}, {"patience": 0}, {"tol": "fine"}])
def test_bad_values_are_refused_before_any_cell_runs(bad):
    with pytest.raises((ValueError, TypeError), match=next(iter(bad))):
        studies.grid(["de"], ["sphere"], 2, **bad)
