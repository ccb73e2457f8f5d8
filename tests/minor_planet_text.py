"""Made-up orbits in the layouts of the Minor Planet Center."""


def asteroid_line(name="(1) Rock", epoch="K0011", mean=10.0, e=0.1, a=2.5):
    orbit = f"{mean:9.5f}  {73.5:9.5f}  {80.25:9.5f}  {10.5:9.5f}  {e:9.7f} {0.2:11.8f} {a:11.7f}"
    return f"00001    3.4   0.15 {epoch} {orbit}".ljust(166) + name.ljust(28) + "20190915"


def comet_line(name="C/1999 A1 (Ice)", e=1.0, epoch="20000101"):
    orbit = f"{0.9:9.6f}  {e:8.6f}  {130.5:8.4f}  {283.25:8.4f}  {89.0:8.4f}"
    return f"    CJ99A010  1999 03 29.6884 {orbit}  {epoch:8}  -2.0  4.0  {name:56} MPC106342"
