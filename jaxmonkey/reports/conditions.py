"""What was run, in the words that every output uses."""

import json
from collections.abc import Collection, Iterable
from typing import Any

from jaxmonkey.reports.outcome import Outcome
from jaxmonkey.reports.typeset import Table

NONE, UNKNOWN = "none", "unknown"
PLACEMENT = "shift", "rotate", "bounds"
NAMES = *PLACEMENT, "seed", "runs", "max_evals", "max_iters", "target", "precision"
STOPS = "tol", "patience"  # shown only in a study that uses them


def of(outcome: Outcome) -> dict[str, Any]:
    """The values of `NAMES`. A store that is older than one of them does not know it."""
    high, low = outcome.settings["seed"]
    return {name: outcome.settings.get(name, UNKNOWN) for name in NAMES} | {"seed": high << 32 | low}


def stops(outcomes: Iterable[Outcome]) -> list[str]:
    """Those of `STOPS` that any of the outcomes was run with."""
    used = {name for outcome in outcomes for name in outcome.settings}
    return [name for name in STOPS if name in used]


def fields(outcome: Outcome) -> str:
    return json.dumps(outcome.settings["method"], ensure_ascii=False)


def versions(outcome: Outcome) -> str:
    return ", ".join(f"{name} {version}" for name, version in outcome.versions.items())


def budget(outcome: Outcome) -> str:
    """What one run may spend: a number of evaluations, of iterations, or both."""
    limits = {"": outcome.settings["max_evals"], " iterations": outcome.settings["max_iters"]}
    return " within ".join(f"{limit:,}{unit}" for unit, limit in limits.items() if limit is not None)


def sentence(outcomes: Iterable[Outcome]) -> str:
    """For a table's note, so that the table says what it shows wherever it is pasted."""
    outcomes = list(outcomes)
    rows = [of(outcome) | {name: outcome.settings.get(name) for name in STOPS} for outcome in outcomes]
    parts = []
    for name in ("shift", "rotate", "bounds", "seed", "max_evals", "max_iters", *STOPS, "precision"):
        values = dict.fromkeys(_text(row[name]) for row in rows)
        if name in PLACEMENT or values.keys() != {NONE}:
            parts.append(f"{name} {_alternatives(name, list(values))}")
    return f" Run with {'; '.join(parts)}.{_wrapping(outcomes)}" if rows else ""


def _alternatives(name: str, values: list[str]) -> str:
    if len(values) <= 3:
        return " or ".join(values)
    is_limit = name in ("max_evals", "max_iters") and NONE not in values
    return f"from {min(values, key=float)} to {max(values, key=float)}" if is_limit else "varies"


def _wrapping(outcomes: Iterable[Outcome]) -> str:
    names = ", ".join(dict.fromkeys(one.problem for one in outcomes if one.settings.get("wrapped")))
    return names and (
        f" In {names}, a point that is moved out of the box is wrapped to the opposite side, which can add "
        "local minima; least_everywhere turns that off for a function of your own."
    )


def title(outcomes: Collection[Outcome], with_dim: bool = True) -> str:
    """Of a panel that shows one problem."""
    one = next(iter(outcomes))
    words = [
        word
        for name, word in (("shift", "shifted"), ("rotate", "rotated"), ("wrapped", "wrapped"))
        if one.settings.get(name, NONE) != NONE and word not in one.problem.lower()
    ]
    return ", ".join([one.problem, *words, *[f"n = {one.dim:,}"] * with_dim])


def tables(outcomes: Collection[Outcome]) -> list[Table]:
    """The problems with their limits, the methods' fields, and the versions."""
    variants, used_stops = _variants(outcomes), stops(outcomes)
    cases: dict[tuple, dict[str, None]] = {}
    for one in outcomes:
        values = *of(one).values(), *map(one.settings.get, used_stops)
        case = one.problem, one.dim, *map(_text, values)
        cases.setdefault(case, {})[variants[one.method][fields(one)]] = None
    problems = [
        [*case, "all" if names.keys() == variants.keys() else "; ".join(names)]
        for case, names in cases.items()
    ]
    made_with = dict.fromkeys(pair for one in outcomes for pair in one.versions.items())
    note = "A number under shift or rotate is its seed."
    return [
        Table("What was run", ["problem", "n", *NAMES, *used_stops, "methods"], problems, note),
        _methods(variants),
        Table("Made with", ["part", "version"], list(made_with)),
    ]


def _variants(outcomes: Collection[Outcome]) -> dict[str, dict[str, str]]:
    """By label and `fields`, a name. It is numbered if the label's fields differ between problems."""
    found: dict[str, dict[str, None]] = {}
    for one in outcomes:
        found.setdefault(one.method, {})[fields(one)] = None
    return {
        label: {text: label + f" #{number}" * (len(texts) > 1) for number, text in enumerate(texts, 1)}
        for label, texts in found.items()
    }


def _methods(variants: dict[str, dict[str, str]]) -> Table:
    rows = []
    for names in variants.values():
        first, *others = map(json.loads, names)
        changes = ({key: v for key, v in other.items() if (key, v) not in first.items()} for other in others)
        rows += [
            [name, field, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)]
            for name, shown in zip(names.values(), [first, *changes], strict=True)
            for field, value in shown.items()
        ]
    note = "Null leaves a field to the method."
    if any(len(names) > 1 for names in variants.values()):
        note += " From #2 on, a variant shows only the fields that differ from those of #1."
    return Table("Methods", ["method", "field", "value"], rows, note)


def _text(value: Any) -> str:
    """In full, and a seed without separators, so that it can be typed again."""
    return NONE if value is None else str(value)
