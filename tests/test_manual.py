"""The manual's tables and figures are those of the benchmarks' stored results."""

import re
import shutil
import sys

import pytest

from benchmarks import manual, store

TEXTS = {page.relative_to(manual.ROOT).as_posix(): page.read_text("utf-8") for page in manual.PAGES}
REMEDY = "Run `python -m benchmarks.manual`."


@pytest.mark.parametrize("page", [page for page, text in TEXTS.items() if manual.BLOCK.search(text)])
def test_a_table_is_that_of_its_stored_result(page):
    assert TEXTS[page] == manual.filled(TEXTS[page]), REMEDY


@pytest.mark.parametrize("path", manual.FIGURES)
def test_a_figure_is_that_of_its_stored_result(path):
    _, result = manual.FIGURES[path]
    assert manual.digest(result).encode() in (manual.ROOT / path).read_bytes(), REMEDY


def test_each_table_stands_once():
    marked = re.findall(r"<!-- table: (.*?) -->", "".join(TEXTS.values()))
    closed = [match[2] for text in TEXTS.values() for match in manual.BLOCK.finditer(text)]
    assert sorted(marked) == sorted(closed) == sorted(manual.TABLES)


def test_a_new_result_shows_in_its_table(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FOLDER", shutil.copytree(store.FOLDER, tmp_path / "results"))
    before = manual.digest("control")
    path = store.FOLDER / "control.json"
    path.write_text(re.sub(r'(?<="pendulum": \[)[\d.]+', "1234.5", path.read_text()))
    assert "| pendulum | 1234.5 |" in manual.filled(TEXTS["docs/training.md"])
    assert manual.digest("control") != before


@pytest.mark.parametrize("page", [page for page in TEXTS if page != "docs/formats.md"])
def test_no_page_names_a_commit(page):
    words = re.findall(r"(?<![/\w])[0-9a-f]{7,40}\b", re.sub(r"cec20\d\d", "", TEXTS[page]))
    assert [word for word in words if re.search(r"\d", word) and re.search("[a-df]", word)] == []


def test_a_result_is_stored_as_it_was_given(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "FOLDER", tmp_path)
    monkeypatch.setattr(sys.modules["__main__"], "__spec__", store.__spec__)
    figures = {"note": "The box is [-10, 10].", "rows": [[1, 2.5], [3, None]]}
    store.save("example", figures)
    assert store.load("example") == figures
