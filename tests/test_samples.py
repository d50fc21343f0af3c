"""Every example, and every Python sample in the README, the docs and the docstrings, runs as printed."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import jax
import pytest

import jaxmonkey

ROOT = Path(__file__).parent.parent
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PACKAGE = Path(jaxmonkey.__file__).parent


def named(paths):
    return [pytest.param(path, id=path.name) for path in paths]


@pytest.fixture
def as_a_new_user(tmp_path, monkeypatch):
    """An empty folder, and JAX's default precision."""
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize("path", named(sorted(ROOT.glob("examples/*.py"))))
def test_example(path, capsys):
    runpy.run_path(str(path), run_name="__main__")  # each checks its own result
    assert capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize("path", named(page for page in PAGES if SAMPLE.search(page.read_text("utf-8"))))
def test_page(path):
    exec(
        compile("\n".join(SAMPLE.findall(path.read_text("utf-8"))), path.name, "exec"), {"__name__": "sample"}
    )


@pytest.mark.parametrize(
    "path", named(file for file in sorted(PACKAGE.rglob("*.py")) if ">>> " in file.read_text("utf-8"))
)
def test_docstrings(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    assert doctest.testmod(importlib.import_module(".".join(parts).removesuffix(".__init__"))).failed == 0


@pytest.mark.parametrize("path", named(PAGES))
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
