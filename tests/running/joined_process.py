"""One of two processes joined over loopback: `joined_process.py PORT HEARTBEAT RANK [CHECK ...]`.

With no check named, it integrates a shared cluster for ever, for the test to kill.
"""

import sys

import device_checks
import jax

import jaxsplit as js

if __name__ == "__main__":
    port, heartbeat, rank = map(int, sys.argv[1:4])
    address, names = f"127.0.0.1:{port}", sys.argv[4:]
    jax.distributed.initialize(
        coordinator_address=address,
        coordinator_bind_address=address,
        num_processes=2,
        process_id=rank,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=heartbeat,
        shutdown_timeout_seconds=heartbeat,
    )
    device_checks.run_checks(names)
    if not names:
        masses, x, v = device_checks.cluster()
        for t in (0.01, 1e9):
            js.integrate(js.nbody(masses, softening=0.05), js.State(x, v), t, dt=0.01, method="r2")
            print("running", flush=True)
