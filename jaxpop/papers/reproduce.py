"""Every study of some papers, run side by side, and the report on them."""

import json
import multiprocessing
import signal
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor
from pathlib import Path

import xarray as xr

from jaxpop import _runtime
from jaxpop._errors import InputError, JaxpopWarning, suggestion
from jaxpop.batching.progress import progress_bar
from jaxpop.papers import (
    budyansky_2023,
    budyansky_tsybulin_2015,
    budyansky_tsybulin_2022,
    budyansky_tsybulin_2023,
    perevaryukha_2022,
    report,
)
from jaxpop.papers.paper import Paper
from jaxpop.study.examples import example
from jaxpop.study.loading import load
from jaxpop.study.output import atomically

PAPERS = {
    module.PAPER.name: module.PAPER
    for module in (
        budyansky_tsybulin_2015,
        budyansky_tsybulin_2022,
        budyansky_tsybulin_2023,
        budyansky_2023,
        perevaryukha_2022,
    )
}
REPORT = "report.html"
_MOST_PROCESSES = 4


def chosen(names: Sequence[str]) -> list[Paper]:
    for name in names:
        if name not in (*PAPERS, "all"):
            raise InputError(f"there is no paper '{name}'. {suggestion(name, [*PAPERS, 'all'])}")
    return [paper for name, paper in PAPERS.items() if not names or {name, "all"} & set(names)]


def _prepare_process() -> None:
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # The first process alone speaks of Ctrl-C.
    _runtime.prepare_command()


def _run(name: str, folder: Path, overwrite: bool) -> xr.Dataset:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxpopWarning)
        study = load(example(name))
        result = study.run(folder / name, overwrite=overwrite, figures=False, progress=False)
    own = [str(warning.message) for warning in caught if warning.category is JaxpopWarning]
    with result:
        return result.load().assign_attrs(warnings=json.dumps(own))


def reproduce(papers: Sequence[Paper], folder: Path, overwrite: bool) -> list[list[str]]:
    """Write each study's result and the report into `folder`, and return the count of verdicts."""
    names = [f"{paper.name}/{study}" for paper in papers for study in paper.studies]
    # Most of the time goes into tracing and compiling, which threads would do one at a time.
    processes = min(_runtime.cores(), _MOST_PROCESSES)
    pool = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _prepare_process)
    try:
        with progress_bar(len(names), "studies", None) as advance:
            runs = {name: pool.submit(_run, name, folder, overwrite) for name in names}
            for run in runs.values():
                run.add_done_callback(lambda _: advance(1))
            sections = [
                report.section(p, {name: runs[f"{p.name}/{name}"].result() for name in p.studies})
                for p in papers
            ]
    except BrokenExecutor:
        raise OSError(
            "a process was killed, perhaps for want of memory. Free some, and run the same again."
        ) from None
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
    with atomically(folder / REPORT) as scratch:
        scratch.write_text(report.page(sections), encoding="utf-8")
    return report.tally(sections)
