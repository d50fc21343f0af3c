"""Inside `shard_map`, a value's type names the axes along which it varies, and a loop must keep its types.

A search exchanges nothing between devices. So it runs on values whose types are stripped of those axes, and
its results get them back.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxmonkey.objective.traced import TracedFunction

Axes = frozenset[Any]


def _of_type(kind: Any) -> Axes:
    return kind.manual_axis_type.varying


def _abstract(kind: Any, axes: Axes) -> Any:
    place = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=place, manual_axis_type=kind.manual_axis_type.update(varying=axes))


# The identity. Unlike `lax.pcast`, it can remove an axis, and its transpose does not sum over devices.
_retype = Primitive("retype")
_retype.def_abstract_eval(_abstract)
_retype.def_impl(lambda x, axes: x)
mlir.register_lowering(_retype, lambda context, x, axes: [x])
batching.defvectorized(_retype)
ad.deflinear2(_retype, lambda change, x, axes: [_retype.bind(change, axes=_of_type(x.aval))])


def _is_function(node: Any) -> bool:
    return isinstance(node, TracedFunction)


def axes_of(tree: Any) -> Axes:
    """Those along which any leaf varies. A function counts by its values, not by the data that it reads."""
    found: set[Any] = set()
    for leaf in jax.tree.leaves(tree, _is_function):
        if _is_function(leaf):
            found.update(*(e.params["axes"] for e in leaf.program.jaxpr.eqns if e.primitive is _retype))
        elif isinstance(leaf, jax.core.Tracer):
            found |= _of_type(jax.typeof(leaf))
    return frozenset(found)


def retyped(tree: Any, axes: Axes = frozenset()) -> Any:
    def leaf(value: Any) -> Any:
        changes = isinstance(value, jax.core.Tracer) and _of_type(jax.typeof(value)) != axes
        return _retype.bind(value, axes=axes) if changes else value

    return jax.tree.map(leaf, tree, is_leaf=_is_function)


def restored(tree: Any, axes: Axes) -> Any:
    """Results, as varying along at least these axes."""
    return jax.tree.map(lambda leaf: retyped(leaf, axes | axes_of(leaf)), tree) if axes else tree


def called(function: Callable[..., Any], *arguments: Any) -> Any:
    """The function of the stripped arguments, with results that vary wherever any of those does."""
    axes = axes_of(arguments)
    return restored(function(*retyped(arguments)), axes) if axes else function(*arguments)


def evaluated(function: Callable[[Any], Any], x: Any) -> Any:
    """`function(x)`, stripped. `x` must vary wherever the value does, or JAX sums gradients over devices."""
    value = function(x)
    return retyped(function(retyped(x, axes))) if (axes := axes_of(value)) else value
