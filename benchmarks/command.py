"""The whole command for the invasion map, figures included, against the peer's whole script.

`python benchmarks/command.py RTOL ATOL`, with the peer's tolerances as `maps.py` reports them.
"""

import os
import sys
import tempfile
from pathlib import Path

import harness


def main(rtol: str, atol: str) -> None:
    harness.use_cores(1)
    with tempfile.TemporaryDirectory() as folder:
        ours = [sys.executable, "-m", "jaxpop", "run", "invasion_map", "--out", Path(folder, "out")]
        peer = [sys.executable, Path(__file__).with_name("odeint_peer.py"), rtol, atol, folder]
        own_cache = {"env": os.environ | {"JAXPOP_CACHE": str(Path(folder, "cache"))}}
        first = harness.whole_command(ours, **own_cache)
        turns = [
            (harness.whole_command(ours, **own_cache), harness.whole_command(peer))
            for _ in range(3)
        ]
    again, script = map(min, zip(*turns, strict=True))
    runs = {"jaxpop, first run": first, "jaxpop, run again": again, "the peer's script": script}
    rows = [
        [name, seconds, seconds / script[0], memory] for name, (seconds, memory) in runs.items()
    ]
    harness.report(["run", "seconds", "share of the peer's", "peak GB"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
