"""How long a user waits: whole commands with an empty cache, beside the first release.

`python benchmarks/waiting.py [--repeats N] [EXAMPLE ...]`, in a clone with its history. All cores
are used, as a user's would be, and the figures are drawn. The two versions take turns, and each
one's best time counts.
"""

import argparse
import io
import os
import statistics
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import harness

ROOT, RELEASE = Path(__file__).parents[1], "52d58e5"
SEARCHES = (
    "best_taxis",
    "fit_transect",
    "invasion_branches",
    "family_breakup",
    "invasion_threshold",
    "predator_prey",
)
EXAMPLES = ("invasion_map", "invasion_edges", *SEARCHES)
OTHER_NUMBERS = (
    "species.v.growth=3.4",
    "habitat.resource=0.6*sin(pi*x/2)**3 + 0.1",
    "sweep.alpha.count=65",
    "sweep.beta.count=63",
)
SCRIPT = "import jaxpop; jaxpop.load('invasion_map').run()"


def seconds(source: Path, cache: Path, *arguments: str) -> float:
    """Of one Python process that imports jaxpop from `source`."""
    own = os.environ | {"PYTHONPATH": str(source), "JAXPOP_CACHE": str(cache)}
    with tempfile.TemporaryDirectory() as folder:
        return harness.whole_command([sys.executable, *arguments], env=own, cwd=folder)[0]


def first_run(source: Path, example: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        return seconds(source, Path(cache), "-m", "jaxpop", "run", example)


def beside_the_release(examples: list[str], repeats: int) -> None:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=ROOT, capture_output=True, check=True)
    rows = {}
    with tempfile.TemporaryDirectory() as release:
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extractall(release, filter="data")
        for source in (release, ROOT / "jaxpop"):  # An installation has its bytecode.
            subprocess.run([sys.executable, "-m", "compileall", "-q", source], check=True)
        for name in examples:
            turns = [[first_run(Path(s), name) for s in (ROOT, release)] for _ in range(repeats)]
            now, then = map(min, zip(*turns, strict=True))
            rows[name] = [name, now, then, now / then]
    if set(SEARCHES) <= set(rows):
        mean = statistics.geometric_mean(rows[name][-1] for name in SEARCHES)
        rows[""] = ["the last six, geometric mean", "", "", mean]
    harness.report(["first run", "seconds", "first release", "ratio"], list(rows.values()))


def with_kept_programs() -> None:
    command = ["-m", "jaxpop", "run", "invasion_map"]
    changed = [*command, *(word for change in OTHER_NUMBERS for word in ("--set", change))]
    with tempfile.TemporaryDirectory() as cache:
        seconds(ROOT, Path(cache), *command)
        other, again = (seconds(ROOT, Path(cache), *own) for own in (changed, command))
    with tempfile.TemporaryDirectory() as cache:
        first, restarted = (seconds(ROOT, Path(cache), "-c", SCRIPT) for _ in range(2))
    rows = [
        ["other numbers and size, beside a rerun", other, again, other / again],
        ["a restarted Python, beside its first time", restarted, first, restarted / first],
    ]
    harness.report(["invasion map", "seconds", "beside", "ratio"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("examples", nargs="*", default=EXAMPLES)
    parser.add_argument("--repeats", type=int, default=1)
    options = parser.parse_args()
    beside_the_release(options.examples, options.repeats)
    with_kept_programs()
