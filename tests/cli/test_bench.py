"""`jaxmonkey bench`, at sizes too small for its times to mean anything."""

import pytest

from jaxmonkey import cli
from jaxmonkey.studies import speed

TINY = "bench de --dim 4 --runs 2 --max-evals 200"


@pytest.fixture
def run(capfd, monkeypatch):
    monkeypatch.setattr(speed, "CPU_BATCHES", (40, 80))
    monkeypatch.setattr(speed, "CPU_FLOOR_WORK", 400)
    return lambda line: (cli.main(line.split()), *capfd.readouterr())


def cells(table):
    rows = ([cell.strip() for cell in line.strip("|").split("|")] for line in table.splitlines())
    return {row[0]: row[1:] for row in rows}


def test_the_table_has_the_floor_each_method_and_the_machine(run):
    status, out, _ = run(TINY)
    table = cells(out)
    assert status == 0
    _, seconds, each, ratio, matching = table["de"]
    assert matching == "2 of 2"
    each, floor = (float(cell.replace(",", "")) for cell in (each, table["the objective alone"][2]))
    assert each == pytest.approx(1e9 * float(seconds) / (2 * 200 * 4), rel=0.02)
    assert float(ratio.replace(",", "")) == pytest.approx(each / floor, rel=0.02)
    assert "Device: cpu, in float64" in out


@pytest.mark.parametrize("fault", [{"seed": 1}, {"max_evals": 149}], ids=["values", "counts"])
def test_a_device_that_gives_other_results_fails_the_check(run, monkeypatch, fault):
    minimize = speed.minimize

    def faulty(*arguments, **options):
        return minimize(*arguments, **options | (fault if options.get("execution") == "wide" else {}))

    monkeypatch.setattr(speed, "minimize", faulty)
    status, out, err = run(TINY)
    assert status == 1
    assert cells(out)["de"][-1] == "0 of 2"
    assert "Most runs differ from the CPU's for: de." in err


@pytest.mark.parametrize(
    ("options", "word"),
    [("magma", "maga"), ("--dim 0", "--dim"), ("--runs 1.5", "--runs"), ("--max-evals -1", "--max-evals")],
)
def test_bad_options_are_refused_before_any_work(run, options, word):
    status, out, err = run(f"bench {options}")
    assert (status, out) == (1, "")
    assert err.startswith("error: ")
    assert word in err
