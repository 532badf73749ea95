"""The invasion map at 1024 by 1024: against a tenth of it, on one core and two, and adaptively."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import harness
import xarray as xr

import jaxpop

FULL, TENTH = 1024, 324


def sides(count: int) -> dict[str, int]:
    return {"sweep.alpha.count": count, "sweep.beta.count": count}


def command(folder: Path, count: int) -> tuple[float, float]:
    options = [word for key, value in sides(count).items() for word in ("--set", f"{key}={value}")]
    return harness.whole_command(
        [sys.executable, "-m", "jaxpop", "run", "invasion_map", "--out", folder, *options]
    )


def warm_seconds(cores: int) -> float:
    """In a process of its own, since JAX sizes its threads once."""
    script = f"import harness; harness.use_cores({cores}); import scale; scale.print_warm_seconds()"
    return float(subprocess.check_output([sys.executable, "-c", script], cwd=Path(__file__).parent))


def print_warm_seconds() -> None:
    study = jaxpop.load("invasion_map", sides(192))
    print(*harness.best_times(functools.partial(study.run, progress=False)))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["JAXPOP_CACHE"] = "off"
        tenth, full = command(Path(scratch, "tenth"), TENTH), command(Path(scratch, "full"), FULL)
        truth = xr.load_dataset(Path(scratch, "full", "result.nc"))
    rows = [
        [f"{count} by {count}, whole command", seconds, 1e3 * seconds / count**2, memory]
        for count, (seconds, memory) in ((TENTH, tenth), (FULL, full))
    ]
    rows.append(["ratio", "", rows[1][2] / rows[0][2], full[1] / tenth[1]])
    harness.report(["map, all cores", "seconds", "ms a member", "peak GB"], rows)
    print(
        "Statuses:",
        {jaxpop.Status(k).name: n for k, n in truth.status.to_series().value_counts().items()},
    )

    turns = [(warm_seconds(1), warm_seconds(2)) for _ in range(2)]
    one, two = map(min, zip(*turns, strict=True))
    adaptive = jaxpop.load("invasion_map", sides(FULL) | {"task.adaptive": True})
    result = adaptive.run(progress=False)
    seconds, in_full = harness.best_times(
        functools.partial(adaptive.run, progress=False),
        functools.partial(jaxpop.load("invasion_map", sides(FULL)).run, progress=False),
        repeats=1,
    )
    same = (result.status == truth.status) & (result.survives == truth.survives).all("species")
    rows = [
        ["one core, ms a member", 1e3 * one / 192**2],
        ["two cores against one", one / two],
        ["adaptive: share computed", float(result.computed.mean())],
        ["adaptive: seconds", seconds],
        ["in full: seconds", in_full],
        ["adaptive: times cheaper", in_full / seconds],
        ["adaptive: labels that differ", int((~same).sum())],
    ]
    harness.report(["warm", "figure"], rows)


if __name__ == "__main__":
    main()
