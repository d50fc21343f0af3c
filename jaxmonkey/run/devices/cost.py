"""About how many operations an objective takes for one point, read from its program."""

import math
from typing import Any

import jax

from jaxmonkey.core.objective import Objective
from jaxmonkey.objective.traced import TracedFunction

# A guess for what a program does not show: the turns of a `while_loop`.
TURNS = 200
# These take about this many times as long as a sum.
SLOW, SLOWNESS = {"sin", "cos", "tan", "tanh", "exp", "log", "log1p", "expm1", "pow", "logistic", "erf"}, 5
# A point that takes fewer operations than this costs less than a call from Python.
CHEAP_POINT = 1e4


def is_cheap(objective: Objective) -> bool:
    """Whether it is JAX code that is quick, and has no effects, so that a spare call does no harm."""
    return not objective.on_host and 0 < operations(objective) < CHEAP_POINT


def operations(objective: Objective) -> float:
    """The operations for one point. Zero if it calls back to Python, so that it is kept to one thread."""
    programs = [f.program for f in objective.functions if isinstance(f, TracedFunction)]
    return 0 if any(program.callbacks for program in programs) else sum(_of(p.jaxpr) for p in programs)


def _of(jaxpr: Any) -> float:
    return sum(map(_of_equation, jaxpr.eqns))


def _of_equation(equation: Any) -> float:
    name, params = equation.primitive.name, equation.params
    shapes: list[Any] = [
        getattr(variable.aval, "shape", ()) for variable in (*equation.invars, *equation.outvars)
    ]
    made = sum(map(math.prod, shapes[len(equation.invars) :]))
    if inner := [_of(value) for value in jax.tree.leaves(params) if hasattr(value, "eqns")]:
        return max(inner) * (TURNS if name == "while" else params.get("length", 1))
    if name == "dot_general":  # these run about four times as fast as other sums
        return made * math.prod(shapes[0][axis] for axis in params["dimension_numbers"][0][0]) / 4
    if name in ("cholesky", "lu", "qr", "eig", "eigh", "svd"):
        return math.prod(shapes[0]) * shapes[0][-1]
    if name == "conv_general_dilated":
        return made * math.prod(shapes[1]) / max(shapes[1][params["dimension_numbers"].rhs_spec[0]], 1) / 4
    return (math.prod(shapes[0]) if name.startswith("reduce") else made) * (SLOWNESS if name in SLOW else 1)
