"""Print the measurements, and draw error against time."""

import platform
from importlib import metadata
from pathlib import Path
from typing import Any

from benchmarks.harness import Ratio

Result = dict[str, Any]
TWO_CORE_GAIN = 1.8


def print_versions() -> None:
    versions = []
    for name in ("jax", "heyoka", "diffrax", "galpy", "rebound"):
        try:
            versions.append(f"{name} {metadata.version(name)}")
        except metadata.PackageNotFoundError:
            versions.append(f"{name} absent")
    print(f"Python {platform.python_version()} on {platform.machine()};", ", ".join(versions))


def _best(result: Result) -> list[dict[str, Any]]:
    return [timing for timing in result["timings"] if timing["best"]]


def print_workload(workload: str, result: Result, on_one_core: Result | None) -> None:
    """The table of one workload. Its first contender is ours."""
    print(f"\n{workload}, {result['cores']} core(s), JAX on {result['device']}")
    if result["timings"]:
        print(f"  {'contender':<36}{'setting':>12}{'time, s':>12}{'compile, s':>12}{'error':>10}")
    for t in _best(result):
        figures = f"{t['seconds']:>12.4g}{t['compile_seconds']:>12.2f}{t['error']:>10.1e}"
        print(f"  {t['contender']:<36}{t['setting']:>12}{figures}")
    for what, rate in result["rates"].items():
        print(f"  {what}: {rate:.3g}")
    ratios = [Ratio(**ratio) for ratio in result["ratios"]]
    has_own_gain = workload == "tree_runs"
    if result["cores"] == 2 and on_one_core and result["device"] == "cpu" and not has_own_gain:
        gain = _best(on_one_core)[0]["seconds"] / _best(result)[0]["seconds"]
        ratios.append(Ratio("two cores against one", gain, TWO_CORE_GAIN))
    for ratio in ratios:
        bound = f"target {'≤' if ratio.at_most else '≥'} {ratio.target:g}"
        print(f"  {ratio.what}: {ratio.value:.3g} ({bound}, {'met' if ratio.met else 'MISSED'})")
    print(end="", flush=True)


def draw(results: dict[tuple[str, int], Result], path: Path) -> None:
    """One panel for each workload that trades time for accuracy, on the fewest cores measured."""
    from matplotlib.figure import Figure

    panels: dict[str, Result] = {}
    for (workload, _), result in results.items():
        if not all(timing["best"] for timing in result["timings"]):
            panels.setdefault(workload, result)
    if not panels:
        return
    rows, columns = -(-len(panels) // 2), min(len(panels), 2)
    figure = Figure(figsize=(5.2 * columns, 4.2 * rows), layout="constrained")
    for number, (workload, result) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, number)
        for name in dict.fromkeys(timing["contender"] for timing in result["timings"]):
            points = [t for t in result["timings"] if t["contender"] == name and t["error"] > 0]
            if points:
                seconds, errors = zip(*((t["seconds"], t["error"]) for t in points), strict=True)
                style = "o-" if name.startswith("jaxsplit") else "s--"
                axes.loglog(seconds, errors, style, markersize=4, label=name)
        axes.set(title=f"{workload}, {result['cores']} core(s)", xlabel="time (s)", ylabel="error")
        axes.legend(fontsize=7, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.22))
    figure.savefig(path, dpi=90)
    print(f"\nError against time: {path}")
