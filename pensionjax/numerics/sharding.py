"""Spreading independent work over all devices, in one process or several."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from pensionjax.core.devices import chosen_device

AXIS = "pensionjax"


def device_count() -> int:
    """The devices that work may be spread over: one, where the caller has chosen a device or laid out a mesh."""
    return jax.device_count() if chosen_device() is None and jax.sharding.get_abstract_mesh().empty else 1


def mesh() -> Mesh:
    """All devices along one automatic axis. `jax.make_mesh` would refuse several GPU hosts, as each is a slice."""
    return Mesh(np.array(jax.devices()), (AXIS,), axis_types=(AxisType.Auto,))


def spread(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`function`, with the leading axis of its argument and of its results split among the devices."""
    if device_count() == 1:
        return function
    split = PartitionSpec(AXIS)
    return jax.shard_map(function, mesh=mesh(), in_specs=split, out_specs=split, check_vma=False)


def gathered(tree: Any) -> Any:
    """`tree` with a whole copy on every device, so that each process can read it."""
    if device_count() == 1:
        return tree
    return jax.lax.with_sharding_constraint(tree, NamedSharding(mesh(), PartitionSpec()))
