import json

import numpy as np
import pytest

import jaxmonkey as jm
from jaxmonkey import cli

MODEL = """
import ctypes
import math
import os

print("loading")
os.write(1, b"from a program that it starts")
ctypes.CDLL(None).printf(b"from C, which has a buffer of its own")

def loss(x):
    return ((x - 1) ** 2).sum()

def wells(x):
    return ((x**2 - 1) ** 2 + 0.1 * x).sum()

def line(x):
    return [x[0] + x[1] * t - y for t, y in enumerate([1.0, 3.1, 4.9, 7.0])]

def plain(x):
    return math.nan

import jaxmonkey as jm
labels = jm.Problem(jm.host(lambda p: len(p["=name"])), {"=name": jm.Choice(["007", "=1+1", 'a,"b"'])})
"""


@pytest.fixture
def run(capfd, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "broken.py").write_text("def loss(:")
    return lambda line: (cli.main(line.split()), *capfd.readouterr())


def test_json_is_alone_on_standard_output(run, tmp_path):
    status, out, err = run(
        "run --problem model.py:loss --dim 2 --bounds -5 5 --method DE --set Weight=0.6 "
        "--set population_size=3e1 --runs 2 --target 1e-6 --json --progress --plot plots/a.png"
    )
    report = json.loads(out)
    assert "from C" in err
    assert status == 0
    assert (report["method"]["weight"], report["method"]["population_size"]) == (0.6, 30)
    assert len(report["nfev"]) == 2
    assert max(report["fun"]) <= 1e-6
    assert report["x"][1] == pytest.approx([1, 1], abs=1e-3)
    assert (tmp_path / "plots/a.png").read_bytes().startswith(b"\x89PNG")


def test_a_record_is_written_with_text_as_text(run, tmp_path):
    _, out, _ = run("run --problem model.py:labels --method de --max-evals 50 --record all.csv --json")
    assert json.loads(out)["x"] == [["007"]]
    header, *lines = (tmp_path / "all.csv").read_text().splitlines()
    assert header == '"run","\'=name","fun","violation"'
    assert len(lines) == 50
    assert set(lines) == {'0,"007",3.0,0.0', '0,"\'=1+1",4.0,0.0', '0,"a,""b""",5.0,0.0'}


def test_a_value_that_is_not_finite_is_null(run):
    _, out, _ = run(
        "run --problem model.py:plain --host --dim 2 --bounds 0 1 --method de --max-evals 9 --json"
    )
    assert json.loads(out)["fun"] == [None]


@pytest.mark.slow
def test_a_fit_reports_its_errors(run):
    line = "run --problem model.py:line --least-squares --host --dim 3 --bounds -5 5 --method polish"
    (slope, offset), covariance = np.polyfit(range(4), [1.0, 3.1, 4.9, 7.0], 1, cov=True)
    errors = np.sqrt(np.diag(covariance))[::-1]
    report = json.loads(run(f"{line} --json")[1])
    assert report["status"] == ["converged"]
    assert report["x"][0][:2] == pytest.approx([offset, slope], rel=1e-4)
    assert report["stderr"][0] == [*(pytest.approx(error, rel=1e-4) for error in errors), None]
    assert report["undetermined"] == [[False, False, True]]
    assert report["covariance"][0][0][1] == pytest.approx(covariance[0, 1], rel=1e-4)
    assert f"[1] = 1.98 +- {errors[1]:.2g}\n" in run(line)[1]
    absolute = json.loads(run(f"{line} --json --absolute-sigma")[1])
    assert absolute["stderr"][0][1] == pytest.approx(5**-0.5, rel=1e-4)
    robust = json.loads(run(f"{line} --json --loss huber --f-scale 0.01")[1])
    assert robust["fun"][0] < report["fun"][0] / 2
    assert robust["dof"] == [2]


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("model.py:line --least-squares --maximize", "leave --maximize out"),
        ("sphere --least-squares", "FILE.py:FUNCTION"),
        ("model.py:loss --least-squares", "returned a scalar"),
        ("model.py:loss --absolute-sigma", "add --least-squares"),
        ("model.py:loss --loss huber", "--loss is an option of a fit"),
    ],
)
def test_what_is_not_a_fit_is_refused(run, flags, remedy):
    status, _, err = run(f"run --dim 2 --bounds -5 5 --problem {flags}")
    assert status != 0
    assert remedy in err


def test_the_summary_is_that_of_minimize(run):
    _, out, _ = run("run --problem sphere --dim 3 --shift 1 --seed 4 --method de --max-evals 1e3")
    assert (
        str(jm.minimize(jm.problems.get("sphere", 3, 1), method="de", max_evals=1000, seed=4, runs=1)) in out
    )


@pytest.mark.parametrize("flags", ["--tol 1e-3", "--patience 2e2", "--tol 1e-3 --patience 200"])
def test_a_run_stops_when_it_gains_no_more(run, flags):
    _, out, _ = run(f"run --problem model.py:loss --dim 2 --bounds 2 3 --host --method de --json {flags}")
    report = json.loads(out)
    assert report["status"] == ["converged"]
    assert "patience" in report["message"][0]


def test_minima_are_printed_without_the_unused_places(run):
    line = (
        "run --problem model.py:wells --dim 1 --bounds -2 2 --host --method polish --minima 3 --max-evals 900"
    )
    (minima,) = json.loads(run(f"{line} --json")[1])["minima"]
    assert [x for (x,) in minima["x"]] == pytest.approx([-1.012, 0.987], abs=1e-3)
    assert "minima of run 0: {:.10g}, {:.10g}\n".format(*minima["fun"]) in run(line)[1]


def test_list_names_everything(run):
    _, out, _ = run("list")
    assert all(name in out for name in (*jm.METHODS, *jm.problems.names()))
    assert "lattice_size" in run("list maga")[1]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("rnu", "'run'"),
        ("run", "--problem"),
        ("run --problem spere", "'sphere'"),
        ("run --problem sphere --method magga", "'maga'"),
        ("run --problem sphere --method ma --set pivott=origin", "'pivot'"),
        ("run --problem sphere --method ma --set pivot", "FIELD=VALUE"),
        ("run --problem sphere --method ma --set eyesight=far", "eyesight"),
        ("run --problem sphere --tol -1", "tol"),
        ("run --problem sphere --patience 0.5", "patience"),
        ("run --problem sphere --method de --minima 2", "basin-hopping"),
        ("run --problem lennard_jones --dim 10", "three coordinates"),
        ("run --problem lennard_jones --shift 1", "lennard_jones"),
        ("run --problem sphere --dim 0", "dim"),
        ("run --problem sphere --dim ten", "--dim"),
        ("run --problem sphere --plot a.txt", ".png"),
        ("run --problem sphere --bounds 1 0", "swap"),
        ("run --problem model.py:loss", "--bounds"),
        ("run --problem model.py:los --dim 2 --bounds 0 1", "'loss'"),
        ("run --problem model.py --dim 2 --bounds 0 1", "file.py:name"),
        ("run --problem absent.py:loss --dim 2 --bounds 0 1", "does not exist"),
        ("run --problem broken.py:loss --dim 2 --bounds 0 1", "SyntaxError"),
    ],
)
def test_an_error_is_one_line_and_a_failure(run, line, message):
    status, _, err = run(line)
    assert status != 0
    assert len(err.splitlines()) == 1
    assert message in err
