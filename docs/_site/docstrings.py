"""A Griffe extension that prepares the docstrings for the reference."""

import dataclasses
import re

import griffe

import jaxmonkey as jm

SHARED_ENTRY = re.compile(r"^    \w+(, \w+)+:", re.M)
METHODS = {f"{cls.__module__}.{cls.__name__}": cls for cls in jm.METHODS.values()}


class Reference(griffe.Extension):
    def on_instance(self, *, obj, **_):
        """Griffe shows code only under "Examples", and reads an entry "a, b:" as a name and its type."""
        if obj.docstring:
            text = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.M)
            obj.docstring.value = SHARED_ENTRY.sub(lambda names: names[0].replace(", ", ",\u00a0"), text)

    def on_class_members(self, *, cls, **_):
        """A method becomes a dataclass only as it is defined, so its signature is not in the source."""
        if cls.path in METHODS:
            fields = [field for field in dataclasses.fields(METHODS[cls.path]) if field.init]
            kind = griffe.ParameterKind.positional_or_keyword
            parameters = [griffe.Parameter(f.name, kind=kind, default=repr(f.default)) for f in fields]
            signature = griffe.Parameters(griffe.Parameter("self", kind=kind), *parameters)
            cls.set_member("__init__", griffe.Function("__init__", parameters=signature))
