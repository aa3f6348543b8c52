"""Prints a simulation and a sweep as JSON. Arguments: local devices, then a port and this process's number, or none."""

import functools
import json
import sys

import jax
import jaxlib._jax as runtime

import pensionjax as pj


def results(chunk_size):
    model, small = pj.load_model("cairns_simple"), pj.Grid(points=33, steps=24)
    rule = pj.accumulation.Lifestyle(switch_years=10, end="cash")
    paths = pj.simulate(model, rule, key=5, paths=5001, steps=20, chunk_size=chunk_size)
    table = pj.sweep(
        pj.Study(model, small), {"preferences.risk_aversion": [1, 2, 3, 4, 5, 6, 7]}, chunk_size=chunk_size
    )
    arrays = [paths.certainty_equivalent[None], paths.outcomes, paths.means["wealth"], paths.mean_errors["wealth"]]
    arrays += [paths.history["wealth"][:, 7], table["certainty_equivalent"]]
    return {
        "devices": len(paths.outcomes.sharding.device_set),
        "numbers": [x for each in arrays for x in each.tolist()],
    }


if __name__ == "__main__":
    devices, *cluster = map(int, sys.argv[1:])
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", devices)
    if cluster:
        # JAX has no setting for where CPU collectives listen, and by default they use the machine's own name.
        runtime.make_gloo_tcp_collectives = functools.partial(runtime.make_gloo_tcp_collectives, hostname="127.0.0.1")
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address, 2, cluster[1], coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    print(json.dumps(results(300)))
