"""Processes that share one run. They must make the same calls, so they agree on all that follows a clock."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxmonkey.core.tally import Status


class Pace(NamedTuple):
    """What a process knows from its own clock and its own user."""

    evaluations: int  # in the next slice
    time_used: float  # the share of `max_time`
    stopped: Status | None


def is_spanned(devices: Sequence[Any]) -> bool:
    """Whether the devices belong to several processes."""
    return len({device.process_index for device in devices}) > 1


def is_first(devices: Sequence[Any]) -> bool:
    """Whether this is the process that writes files for all."""
    return min(device.process_index for device in devices) == jax.process_index()


def agreed(devices: Sequence[Any], own: Pace) -> Pace:
    """The shortest slice, the latest clock, and any reason to stop. It waits for every process."""
    mesh = Mesh(np.array(devices), ("devices",))
    row = np.array([[-own.evaluations, own.time_used, own.stopped or Status.RUNNING]], np.float32)
    rows = jax.make_array_from_callback(
        (len(devices), 3), NamedSharding(mesh, PartitionSpec("devices")), lambda _: row
    )
    most = np.asarray(jax.jit(_column_maxima, out_shardings=NamedSharding(mesh, PartitionSpec()))(rows))
    return Pace(int(-most[0]), float(most[1]), Status(int(most[2])) if most[2] else None)


def _column_maxima(rows: jax.Array) -> jax.Array:
    return rows.max(axis=0)
