"""Every example, and every Python sample in the README, the docs and the docstrings, runs as printed."""

import doctest
import importlib
import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import jax
import jedi
import pytest

import jaxmonkey
from jaxmonkey import cli
from tests.surface import MODULES

ROOT = Path(__file__).parent.parent
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.M | re.S)
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
MANUAL = "\n".join(page.read_text("utf-8") for page in PAGES)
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


@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize(
    "line", re.findall(r"^(?:\w+=\w+ |srun \S+ )?jaxmonkey ([a-z][^#\n]*)", MANUAL, re.M)
)
def test_a_command_has_options_that_exist(line):
    """Many take minutes, so they are only parsed."""
    name, *arguments = shlex.split(line)
    shutil.copytree(ROOT / "examples", "examples")
    Path("scaling.toml").touch()
    Path("results").mkdir()
    assert cli.group.get_command(None, name).make_context(name, arguments).args == []


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_new_user")
@pytest.mark.parametrize("text", re.findall(r"^```toml\n(.*?)^```", MANUAL, re.M | re.S), ids=len)
def test_a_study_file_passes_its_dry_run(text, capsys):
    Path("study.toml").write_text(text)
    Path("model.py").write_text("def loss(x): return ((x - 1) ** 2).sum()")
    shutil.copy(ROOT / "examples" / "own_method.py", "mine.py")
    assert cli.main(["study", "study.toml", "--dry-run"]) == 0, capsys.readouterr().err


@pytest.mark.parametrize(
    "path", named(file for file in sorted(PACKAGE.rglob("*.py")) if ">>> " in file.read_text("utf-8"))
)
def test_docstrings(path):
    parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
    assert doctest.testmod(importlib.import_module(".".join(parts).removesuffix(".__init__"))).failed == 0


@pytest.mark.parametrize("module", MODULES, ids=lambda module: module.__name__)
def test_public_names_have_docstrings(module):
    def is_documented(name):
        value = getattr(module, name)
        if not (inspect.isclass(value) or inspect.isfunction(value) or inspect.ismodule(value)):
            return True  # a constant cannot have one
        # A dataclass or a named tuple without a docstring is given its signature as one.
        return bool(value.__doc__) and not value.__doc__.startswith(f"{name}(")

    assert [name for name in module.__all__ if not is_documented(name)] == []


def test_top_level_classes_and_functions_have_examples():
    public = {name: getattr(jaxmonkey, name) for name in jaxmonkey.__all__}
    assert [name for name, value in public.items() if callable(value) and ">>> " not in value.__doc__] == []


@pytest.mark.parametrize("name", ["minimize", "maximize"])
def test_an_editor_shows_the_signature_and_the_docstring(name, tmp_path, monkeypatch):
    monkeypatch.setattr(jedi.settings, "cache_directory", str(tmp_path))
    project, environment = jedi.Project(PACKAGE.parent), jedi.InterpreterEnvironment()
    script = jedi.Script(f"import jaxmonkey as jm\njm.{name}(", project=project, environment=environment)
    (shown,) = script.get_signatures()
    assert [p.name for p in shown.params] == list(inspect.signature(getattr(jaxmonkey, name)).parameters)
    assert "max_evals: The most evaluations" in shown.docstring(raw=True)


def test_minimize_and_maximize_take_the_same_arguments():
    assert inspect.signature(jaxmonkey.minimize) == inspect.signature(jaxmonkey.maximize)


@pytest.mark.parametrize("path", named(PAGES))
def test_links_lead_somewhere(path):
    """As plain files. `make docs` checks the site's links, and the anchors."""
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", path.read_text("utf-8"))
    assert [target for target in targets if not (path.parent / target).exists()] == []
