import shutil
from pathlib import Path

import pytest
import study_parts

import jaxmonkey as jm
from jaxmonkey import studies
from jaxmonkey.cli import main
from jaxmonkey.studies import study_file

TEXT = """title = "Étude"
methods = ["maga", { method = "de", label = "Small", population_size = 20 }]
problems = ["sphere", { problem = "maga/f3", runs = 30 }]
dims = [10, 100]
seed = 10
max_evals = 10000
"""


def test_budgets_grow_with_the_dimension_and_fixed_problems_run_once():
    cells = studies.grid("de", ["sphere", "booth", "smo/f20"], [3, 20], max_evals=5, max_evals_per_dim=100)
    assert [(*cell._place[1:], cell.max_evals) for cell in cells] == [
        ("sphere", 3, 305),
        ("sphere", 20, 2005),
        ("booth", 2, 205),
        ("smo/f20", 10, 1005),
    ]


def test_targets():
    cells = studies.grid("de", "MAGA/*", 100, tolerance="paper")
    assert [cell.target for cell in cells] == [
        entry.target for entry in jm.problems.suite("maga", 100).values()
    ]
    cells = studies.grid("de", ["goldstein_price", {"problem": "sphere", "target": 7}], tolerance=0.5)
    assert [cell.target for cell in cells] == [3.5, 7]


def test_shift_rotate_and_bounds():
    (cell,) = studies.grid("de", "rastrigin", 4, shift=1, rotate=2)
    assert cell.problem([1.0] * 4) == jm.problems.get("rastrigin", 4, shift=1, rotate=2)([1.0] * 4)
    inside, outside = (studies.grid("de", "sphere", 2, bounds=pair)[0] for pair in [(-1, 1), (1, 2)])
    assert (inside.problem.f_min, outside.problem.f_min) == (0, None)


def test_default_labels_tell_variants_apart():
    cells = studies.grid([jm.DE(), jm.DE(weight=0.75), study_parts.Scatter], "sphere")
    assert [cell.method_label for cell in cells] == ["de", "de(weight=0.75)", "Scatter"]
    with pytest.raises(ValueError, match="2 times"):
        studies.study(["de", "DE"], "sphere")


def listing(path, capsys):
    assert main(["study", str(path), "--dry-run"]) == 0
    return capsys.readouterr().out


@pytest.mark.parametrize(
    "data",
    [
        *(TEXT.encode(encoding) for encoding in ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace("10000", '"1e4"').replace("[10,", '["10",').encode(),
        TEXT.replace("10000", "1e4")
        .replace("100", "1e2")
        .replace("10\n", "1e1\n")
        .replace("20", "2e1")
        .encode(),
        TEXT.upper().replace("ÉTUDE", "Étude").replace("SMALL", "Small").replace("X_E", "X-E").encode(),
    ],
    ids=lambda data: str(len(data)),
)
def test_a_file_as_people_save_it(data, tmp_path, capsys):
    (tmp_path / "plain.toml").write_bytes(TEXT.encode())
    (tmp_path / "saved.toml").write_bytes(data)
    assert listing(tmp_path / "saved.toml", capsys) == listing(tmp_path / "plain.toml", capsys)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("max_evals", "max_eval", "Did you mean 'max_evals'"),
        ("runs", "run", "Did you mean 'runs'"),
        ("population_size", "population", "Did you mean 'population_size'"),
        ("population_size", "runs", "move it to the top"),
        ('"sphere"', '"spere"', "Did you mean 'sphere'"),
        ('"sphere"', "3", "problems must hold names"),
        ('"sphere"', '"absent.py:f"', "does not exist"),
        ('problem = "maga/f3", ', "", "add the key 'problem'"),
        ("10000", "1.5", "max_evals must be a whole number"),
        ("10000", "10,000", "line 6"),
        ("[10, 100]", "[]", "dims is empty"),
        ("[10, 100]", '"ten"', "dims must be a whole number"),
        ("seed = 10", "seed = 1\nSeed = 2", "twice"),
        ("seed = 10", "target = 1\ntolerance = 1", "not both"),
        ("seed = 10", 'tolerance = "paper"', "named like 'maga/f3'"),
        ("methods", "#", "has no methods"),
        ('"Small"', "5", "label must be printable text"),
    ],
)
def test_a_mistake_gets_its_name_and_the_remedy(old, new, message, tmp_path, capsys):
    (tmp_path / "study.toml").write_bytes(TEXT.replace(old, new).encode())
    assert main(["study", str(tmp_path / "study.toml"), "--dry-run"]) == 1
    assert message in capsys.readouterr().err


def test_a_legacy_code_page_is_not_guessed(tmp_path):
    (tmp_path / "study.toml").write_bytes(TEXT.encode("cp1252"))
    with pytest.raises(ValueError, match=r"Line 1 .* save it as UTF-8"):
        study_file.read(tmp_path / "study.toml")


def test_own_code_is_found_beside_the_file(tmp_path):
    shutil.copy(study_parts.__file__, tmp_path / "mine.py")
    (tmp_path / "study.toml").write_text(
        '[[methods]]\nmethod = "mine.py:Scatter"\nreach = 2\n'
        '[problems.reactor]\nproblem = "mine.py:fragile"\nhost = true\n'
        "bounds = [[0, 1], [2, 3]]\nargs = [0.5]"
    )
    (cell,) = studies.grid(**study_file.read(tmp_path / "study.toml"))
    assert cell._place == ("Scatter(reach=2.0)", "reactor", 2)
    assert cell.problem.fun.on_host
    assert cell.args == (0.5,)


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "examples").glob("*.toml")), ids=lambda p: p.name
)
def test_the_examples_are_valid(path, capsys):
    assert "cells." in listing(path, capsys)


def test_a_method_at_its_defaults_is_labelled_by_its_key_alone():
    assert [cell.method_label for cell in studies.grid(list(jm.METHODS), "sphere", 2)] == list(jm.METHODS)


@pytest.mark.parametrize(
    ("key", "value", "named"),
    [
        ("runs", "1e30", "runs must be at most"),
        ("dims", "[2, 1e30]", "dims must be at most"),
        pytest.param("max_evals", "1" + "0" * 400, "max_evals", id="digits"),
        ("methods", '[{ method = "de", population_size = 1e30 }]', "population_size must be at most"),
        ("methods", '[{ method = "de", population_size = 2e9 }]', "Use a smaller population"),
        pytest.param("methods", "[" * 50 + "]" * 50, "'methods' in", id="deep"),
        pytest.param("methods", "[" * 5000 + "]" * 5000, "study.toml nests", id="deeper"),
    ],
)
def test_a_dry_run_refuses_what_a_real_run_would(key, value, named, tmp_path, capsys):
    keys = {"methods": '["de"]', "problems": '["sphere"]', key: value}
    (tmp_path / "study.toml").write_text("\n".join(map(" = ".join, keys.items())))
    for option in "--dry-run", f"--out={tmp_path}/out":
        assert main(["study", str(tmp_path / "study.toml"), option]) == 1
        assert named in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_dry_run_gives_the_memory_and_the_cells_that_must_fail(tmp_path, capsys):
    shutil.copy(study_parts.__file__, tmp_path / "mine.py")
    (tmp_path / "study.toml").write_text(
        'methods = ["de"]\nproblems = ["sphere", { problem = "mine.py:broken", args = [0] }]\n'
        "bounds = [0, 1]\ndims = 1e4\nruns = 1"
    )
    assert main(["study", str(tmp_path / "study.toml"), "--dry-run"]) == 1
    out, err = capsys.readouterr()
    assert int(out.split("needs about ")[1].split()[0]) >= jm.DE().population_size * 8e4 / 1e6
    assert "no licence" in err
