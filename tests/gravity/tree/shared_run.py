"""One of two processes joined over loopback, which share a tree: `shared_run.py PORT RANK`.

It prints the devices used and the error of a kick. `JAXSPLIT_ALL_DEVICE_CHECKS=1` adds that of a
gradient, which takes three times as long to compile.
"""

import os
import sys

import jax
import numpy as np
from body_layouts import layout, relative_errors, rms

import jaxsplit as js

if __name__ == "__main__":
    address = f"127.0.0.1:{sys.argv[1]}"
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=int(sys.argv[2]),
        cluster_detection_method="deactivate",
    )
    start, masses = layout("cusp", 4099)

    def kick(x, tree_tol):
        system = js.nbody(masses, softening=0.05, tree_tol=tree_tol)
        options = {"steps": 1, "method": "r2", "adjoint": "reversible", "check": False}
        return js.integrate(system, start.replace(x=x), 0.01, **options).v

    def gradient(tree_tol):
        return jax.jit(jax.grad(lambda x: (kick(x, tree_tol) * np.cos(start.x)).sum()))(start.x)

    found = kick(start.x, 1e-3)
    errors = [rms(relative_errors(np.asarray(found), kick(start.x, None)))]
    if os.environ.get("JAXSPLIT_ALL_DEVICE_CHECKS"):
        by_tree, exact = jax.device_get([gradient(1e-3), gradient(None)])
        errors.append(rms(by_tree - exact) / rms(exact))
    print(len(found.sharding.device_set), *errors)
