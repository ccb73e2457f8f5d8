"""ASSIST as a server of runs, in an environment of its own, since it needs REBOUND 4.

Its arguments are the two kernels. Each line of input is a run in JSON, and gets a line of output.
"""

import json
import sys

import assist
import rebound


def main() -> None:
    ephemeris = assist.Ephem(*sys.argv[1:3])
    for line in sys.stdin:
        run = json.loads(line)
        ephemeris.jd_ref = run["jd"]
        simulation = rebound.Simulation()
        extras = assist.Extras(simulation, ephemeris)
        extras.gr_eih_sources = run["sources"]
        simulation.ri_ias15.epsilon, simulation.ri_ias15.adaptive_mode = run["epsilon"], 2
        for x, y, z, vx, vy, vz in run["starts"]:
            simulation.add(x=x, y=y, z=z, vx=vx, vy=vy, vz=vz)
        simulation.integrate(run["days"])
        print(json.dumps([particle.xyz for particle in simulation.particles]), flush=True)


if __name__ == "__main__":
    main()
