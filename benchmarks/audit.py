"""`jaxmonkey audit all`, for the manual.

python -m benchmarks.audit
"""

import dataclasses
import re

import jax

import jaxmonkey as jm
from benchmarks import store


def unpadded(table):
    """The Markdown lines of one of the library's tables. Padding would make each change touch every line."""
    return re.sub(r"-{4,}", "---", re.sub(" {2,}", " ", table.markdown())).splitlines()


def table(lines):
    return "\n".join(lines)


def main():
    jax.config.update("jax_enable_x64", True)
    lines = unpadded(dataclasses.replace(jm.audit(list(jm.METHODS)).table(), title=""))
    store.save("audit", lines)
    print(table(lines))


if __name__ == "__main__":
    main()
