"""What a program compiled for a GPU launches, from XLA's schedule of thunks.

Each loop and branch is weighed by the turns that it takes when the same program runs on the CPU.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import math
import re
from pathlib import Path
from unittest import mock

import jax
from jax import lax
from jaxlib import _hlo, _jax  # JAX's own cost_analysis() needs the device to be there

THUNK = re.compile(r"( *)(\d+): (k\w+)")
SECTION = re.compile(r"( *)(condition|body|\w*branch\w*):")


@dataclasses.dataclass
class Thunk:
    """One step of the schedule: a kernel, a copy, a CUDA graph, a loop or a branch."""

    kind: str
    instruction: str  # the line of HLO that it runs; empty for a graph
    # A graph's contents, a loop's condition and body, or a branch's sides.
    sections: list[list["Thunk"]] = dataclasses.field(default_factory=list)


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
            return counted(cond, number)(flag, counted(yes, number, 1), counted(no, number, 0), *operands)

    jax.clear_caches()  # so that the same program is numbered alike each time
    with mock.patch.multiple(lax, while_loop=loop, cond=branch):
        yield


def dumped(folder: Path) -> tuple[str, str, str]:
    """The schedule, the thunks' names and the optimised HLO of the one program that XLA dumped there."""
    (sequence,) = folder.glob("*.thunk_sequence_after_thunk_passes.txt")
    module = sequence.name.removesuffix("thunk_sequence_after_thunk_passes.txt")
    (hlo,) = folder.glob(f"{module}*gpu_after_optimizations.txt")
    return sequence.read_text(), (folder / f"{module}thunk_metadata.txt").read_text(), hlo.read_text()


def schedule(sequence: str, metadata: str, hlo: str) -> list[Thunk]:
    """The tree of thunks that XLA's dump shows by indentation."""
    instructions = {m[1]: m[0] for m in re.finditer(r"^ +(?:ROOT )?%(\S+) = .*", hlo, re.M)}
    names = {int(number): name for name, number in re.findall(r'"(\S+)"\s+thunk_id: (\d+)', metadata)}
    root = Thunk("", "", [[]])
    parents = [(-1, root)]
    for line in sequence.replace("No thunks.", "\n").splitlines():  # XLA does not end that line
        if line == "condition:":  # XLA does not indent this one
            parents[-1][1].sections.append([])
        elif found := THUNK.match(line) or SECTION.match(line):
            depth = len(found[1])
            while parents[-1][0] >= depth:
                parents.pop()
            sections = parents[-1][1].sections
            if found.re is SECTION or not sections:
                sections.append([])
            if found.re is THUNK:
                is_graph = found[3] == "kCommandBuffer"
                thunk = Thunk(found[3], "" if is_graph else instructions[names[int(found[2])]])
                sections[-1].append(thunk)
                parents.append((depth, thunk))
    return root.sections[0]


def census(thunks: list[Thunk], turns: collections.Counter, in_graph: bool = False) -> collections.Counter:
    """The graphs, waits, kernels, copies and copied bytes of one pass through `thunks`.

    The host waits for the condition of a branch, or of a loop of unknown length, unless that is in a graph.
    """
    total = collections.Counter()

    def add(section, times, in_graph=in_graph):
        if not times:
            return
        total.update({name: times * count for name, count in census(section, turns, in_graph).items()})

    for thunk in thunks:
        line = thunk.instruction
        if thunk.kind == "kCommandBuffer":
            total["graphs"] += 1
            add(thunk.sections[0], 1, in_graph=True)
        elif thunk.kind == "kWhile":
            condition, body = thunk.sections
            taken, tests = _loop_turns(line, turns)
            add(body, taken)
            add(condition, tests)
            total["waits"] += 0 if in_graph else tests
        elif thunk.kind == "kConditional":
            for side, share in zip(thunk.sections, _branch_shares(line, turns), strict=True):
                add(side, share)
            total["waits"] += not in_graph
        elif thunk.kind == "kCopy" or re.match(r" *(ROOT )?%(wrapped_)?copy", line):
            total["copies"] += 1
            total["copied"] += _result_bytes(line)
        else:
            total["kernels"] += 1
    return total


def bytes_moved(hlo: str, turns: collections.Counter) -> float:
    """What one call reads and writes, by XLA's cost analysis. The schedule does not tell."""
    text = re.sub(r"stack_frame_id=\d+", "", hlo[hlo.index("\n%") :])
    entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]
    text = text.replace("\nENTRY %", "\n%")
    parts = {m[1]: m for m in re.finditer(r"^%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S)}

    @functools.cache
    def called(name):
        """The computations that this one needs, at any depth."""
        direct = {callee for callee in re.findall(r"%([\w.-]+)", parts[name][2]) if callee in parts}
        return direct.union(*map(called, direct))

    @functools.cache
    def analysed(name):
        """XLA's count of bytes, in which a loop takes one turn and a branch its costlier side."""
        needed = "\n".join(part[0] for callee, part in parts.items() if callee in called(name))
        module = _hlo.hlo_module_from_text(f"HloModule part\n{needed}\nENTRY {parts[name][0]}")
        return _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module).get("bytes accessed", 0)

    def moved(name, times=1):
        if not times:
            return 0
        total = analysed(name)
        for line in parts[name][2].splitlines():
            if loop := re.search(r" while\(.*condition=%([\w.-]+), body=%([\w.-]+)", line):
                taken, tests = _loop_turns(line, turns)
                total += moved(loop[2], taken) + moved(loop[1], tests)
                total -= analysed(loop[1]) + analysed(loop[2])
            elif " conditional(" in line:
                sides = _branches(line)
                shares = _branch_shares(line, turns)
                total += sum(map(moved, sides, shares))
                total -= max(map(analysed, sides))
            elif call := re.search(r" call\(.*to_apply=%([\w.-]+)", line):
                total += moved(call[1]) - analysed(call[1])
        return times * total

    return moved(entry)


def _share(line, turns, side):
    """The turns of a loop's body or a branch's side, each time that it is reached. 1 if it has no label."""
    if not (label := re.search(r'flow(\d+)\)*/(?:while|cond)"', line)):
        return 1
    reached = turns[int(label[1]),]
    if not reached:
        raise ValueError(f"The program on the CPU never reached flow{label[1]}, so the labels differ.")
    return turns[int(label[1]), side] / reached


def _loop_turns(line, turns):
    """How often a loop's body and its condition run. With a known length, the condition never does."""
    if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
        return int(known[1]), 0
    taken = _share(line, turns, 0)
    return taken, taken + 1


def _branches(line):
    """A conditional's computations, in the order of its thunk's sections."""
    if pair := re.search(r"true_computation=%([\w.-]+), false_computation=%([\w.-]+)", line):
        return list(pair.groups())
    return re.findall(r"%([\w.-]+)", re.search(r"branch_computations=\{(.*?)\}", line)[1])


def _branch_shares(line, turns):
    sides = [1, 0] if "true_computation=" in line else range(len(_branches(line)))
    return [_share(line, turns, side) for side in sides]


def _result_bytes(line):
    result = re.search(r" = (.*?) [\w-]+\(", line)[1]
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, filter(None, shape.split(","))))
        for bits, shape in re.findall(r"[a-z]+(\d*)\[([\d,]*)\]", result)
    )
