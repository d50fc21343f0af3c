"""What a compiled program launches and moves, with each loop weighed by the turns that it really takes."""

import collections
import contextlib
import functools
import itertools
import re
from unittest import mock

import jax
import numpy as np
from jax import lax
from jaxlib import _hlo, _jax  # JAX's own cost_analysis() needs the device to be there

LAUNCH = re.compile(r" (?:fusion|custom-call|copy|sort)\(")
TRIP = np.array([0, 1, 0])


@contextlib.contextmanager
def labelled(turns=None):
    """Number the loops and branches that are traced within. Given a Counter, they count their turns in it."""
    numbers, while_loop, cond = itertools.count(), lax.while_loop, lax.cond

    def counted(function, *key):
        def call(*operands):
            if turns is not None:
                jax.debug.callback(lambda: turns.update([key]))
            return function(*operands)

        return call

    def loop(going, body, carry):
        with jax.named_scope(f"flow{(number := next(numbers))}"):
            return counted(while_loop, number)(going, counted(body, number, 0), carry)

    def branch(flag, yes, no, *operands):
        with jax.named_scope(f"flow{(number := next(numbers))}"):
            return counted(cond, number)(flag, counted(no, number, 0), counted(yes, number, 1), *operands)

    jax.clear_caches()  # so that the same program is numbered alike each time
    with mock.patch.multiple(lax, while_loop=loop, cond=branch):
        yield


def census(text: str, turns: collections.Counter) -> np.ndarray:
    """The kernels, trips to the host and bytes moved in one call of a program, from its optimised HLO."""
    text = re.sub(r"stack_frame_id=\d+", "", text[text.index("\n%") :])
    entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]
    text = text.replace("\nENTRY %", "\n%")
    parts = {m[1]: m for m in re.finditer(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)}

    @functools.cache
    def analysed(name):
        """XLA's count of bytes, in which a loop takes one turn and a branch its costlier side."""
        module = _hlo.hlo_module_from_text(
            f"HloModule part\n{text[: parts[name].start()]}ENTRY {parts[name][0]}"
        )
        return _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module).get("bytes accessed", 0)

    def share(line, side):
        """Turns, each time that a loop or a branch is reached."""
        if not (label := re.search(r'flow(\d+)\)*/(?:while|cond)"', line)):
            return 1
        return turns[int(label[1]), side] / max(turns[int(label[1]),], 1)

    def count(name):
        total = np.array([0.0, 0.0, analysed(name)])
        for line in parts[name][2].splitlines():
            total[0] += bool(LAUNCH.search(line))
            if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                total[2] -= analysed(loop[1]) + analysed(loop[2])
                if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                    total += int(known[1]) * count(loop[2])
                else:
                    total += share(line, 0) * count(loop[2]) + (share(line, 0) + 1) * (count(loop[1]) + TRIP)
            elif branches := re.search(r" conditional\(.*branch_computations=\{(.*?)\}", line):
                sides = re.findall(r"%([\w.-]+)", branches[1])
                total[2] -= max(map(analysed, sides))
                total += sum(share(line, k) * count(side) for k, side in enumerate(sides)) + TRIP
            elif called := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += count(called[1]) - [0, 0, analysed(called[1])]
        return total

    return count(entry)
