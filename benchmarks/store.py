"""A benchmark's stored result: its figures, with the command, versions and hardware that made them."""

import json
import os
import platform
import re
import sys
import time
from importlib import metadata
from pathlib import Path

import psutil

FOLDER = Path(__file__).with_name("results")


def save(name, figures, packages=()):
    """`packages` names the peers, whose versions count too."""
    module = sys.modules["__main__"].__spec__.name.removesuffix(".__main__")
    # A folder of outside data is a matter of the machine.
    arguments = ["FOLDER" if os.sep in argument else argument for argument in sys.argv[1:]]
    result = {
        "command": " ".join(["python -m", module, *arguments]),
        "versions": {"python": platform.python_version()}
        | {package: metadata.version(package) for package in ("jax", "numpy", "scipy", *packages)},
        "hardware": f"{os.cpu_count()} cores, {_processor()}",
        "minutes": round((time.time() - psutil.Process().create_time()) / 60, 1),
        "figures": figures,
    }
    # Each innermost list takes one line, to keep the file short.
    text = json.dumps(result, indent=1, default=lambda number: number.tolist())
    text = re.sub(r"\[\n[^\[\]{}\"]*\]", lambda found: "".join(found[0].split()), text)
    (FOLDER / f"{name}.json").write_text(text + "\n")


def read(name):
    """The whole of what `save` wrote."""
    return json.loads((FOLDER / f"{name}.json").read_text())


def load(name):
    """The stored figures; none if the benchmark has not been run."""
    return read(name)["figures"] if (FOLDER / f"{name}.json").exists() else {}


def _processor():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return found[1] if found else platform.processor()
