"""Two species reaching their outcome on a 500 by 500 raster, and on a tenth of the cells."""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import xarray as xr

STUDY = """
[habitat]
resource = {{ file = "island.npy", pixel = {pixel} }}

[species.u]
diffusion = 0.03
growth = 3.0
initial = "p/2"

[species.v]
diffusion = 0.04
growth = 3.5
taxis = {{ resource = 0.05 }}
initial = "p/2"

[task]
kind = "outcome"
"""


def island(side: int) -> np.ndarray:
    """A wavy coast around a lake, on a square of side 2."""
    x, y = (np.indices((side, side)) + 0.5) * 2 / side - 1
    land = np.hypot(x, y) < 0.9 + 0.08 * np.sin(5 * np.arctan2(y, x))
    lake = np.hypot(x - 0.3, y - 0.2) < 0.15
    return np.where(land & ~lake, 0.6 + 0.4 * np.sin(3 * x) * np.cos(4 * y), np.nan)


def measure(side: int) -> list:
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "island.npy"), island(side))
        Path(folder, "island.toml").write_text(STUDY.format(pixel=2 / side))
        command = [sys.executable, "-m", "jaxpop", "run", "island.toml", "--out", "."]
        seconds, memory = harness.whole_command(command, cwd=folder)
        result = xr.load_dataset(Path(folder, "result.nc"))
    status = result.status.flag_meanings.split()[int(result.status)]
    return [
        f"{side} by {side}",
        status,
        " ".join(result.species[result.survives].values),
        seconds,
        memory,
    ]


def main() -> None:
    tenth, full = measure(158), measure(500)
    growth = ["growth", "", "", full[3] / tenth[3], full[4] / tenth[4]]
    harness.report(
        ["raster", "status", "survivors", "seconds, whole command", "peak GB"],
        [tenth, full, growth],
    )


if __name__ == "__main__":
    main()
