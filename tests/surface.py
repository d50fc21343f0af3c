"""The public surface as lines of text.

After a deliberate addition: python -m tests.surface > tests/released/surface.txt
"""

import dataclasses
import enum
import inspect

import click

import jaxmonkey as jm
from jaxmonkey import cli, papers, problems, studies
from jaxmonkey.core.space import Space
from jaxmonkey.methods.default.auto import PART_NAMES

MODULES = [jm, problems, studies, studies.statistics, studies.tables, studies.plots, papers]
# Of the classes that methods are written with, only what docs/own-method.md describes is public.
DOCUMENTED = {
    jm.Evaluator: "populate evaluate move gradient differentiable repeat when best progress nfev "
    "budget feasible tamed space",
    jm.Stream: "split fold uniform normal cauchy chance signs integers distinct permutation",
    Space: "dim lower upper width clip sample to_unit from_unit",
    jm.Method: "init step",
}


def signature(function):
    def plain(parameter):
        default = parameter.default
        simple = default is parameter.empty or isinstance(default, int | float | str | tuple | None)
        return parameter.replace(annotation=parameter.empty, default=default if simple else ...)

    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([plain(p) for p in parameters if not p.name.startswith("_")])


def members(name, cls):
    if issubclass(cls, enum.Enum):
        yield from (f"{name}.{member.name} = {member.value}" for member in cls)
        return
    if cls not in DOCUMENTED and not issubclass(cls, Exception):
        yield f"{name}{signature(cls.__init__ if issubclass(cls, jm.Method) else cls)}"
    if cls in jm.METHODS.values():  # its phases are its own business
        return
    stored = [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    own = [n for n in dict.fromkeys([*stored, *vars(cls)]) if not n.startswith(("_", "tree_"))]
    for member in sorted(DOCUMENTED[cls].split() if cls in DOCUMENTED else own):
        value = None if member in stored else getattr(cls, member)
        yield f"{name}.{member}{signature(value) if inspect.isfunction(value) else ''}"


def lines():
    for module in MODULES:
        for name in sorted(module.__all__):
            value, name = getattr(module, name), f"{module.__name__}.{name}"
            yield name + (str(signature(value)) if inspect.isfunction(value) else "")
            if inspect.isclass(value):
                yield from members(name, value)
    yield from members("Evaluator.space", Space)
    yield from (f"method {key}: {cls.__name__}" for key, cls in jm.METHODS.items())
    yield from (f"part {name}" for name in PART_NAMES)
    yield from (f"problem {name}" for name in problems.names())
    for name in cli.COMMANDS:
        for parameter in cli.group.get_command(click.Context(cli.group), name).params:
            yield f"jaxmonkey {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


if __name__ == "__main__":
    print(*lines(), sep="\n")
