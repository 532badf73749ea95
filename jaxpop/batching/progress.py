"""A progress bar for a terminal or for Jupyter."""

import html
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Protocol


class Advance(Protocol):
    def __call__(self, members: int, solves: int = 0, /) -> None:
        """So many more `members` are done, or else so many `solves` in all."""
        ...


def _doing(solves: int) -> str:
    return f"{solves:,} solves" if solves else "compiling"


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def _notebook_bar(total: int | None, label: str) -> Iterator[Advance]:
    """Plain HTML, so that it needs no widget extension."""
    display, began, done, solved = sys.modules["IPython"].display, time.monotonic(), 0, 0

    def bar() -> object:
        note = f"{time.monotonic() - began:.1f} s" if done else _doing(solved)
        return display.HTML(
            f'{html.escape(label)} <progress value="{done}" max="{total or done}"></progress> '
            f"{done:,}{f' of {total:,}' if total else ''} members, {note}"
        )

    shown = display.display(bar(), display_id=True)

    def advance(members: int, solves: int = 0) -> None:
        nonlocal done, solved
        done, solved = done + members, max(solved, solves)
        shown.update(bar())

    yield advance


@contextmanager
def _terminal_bar(total: int | None, label: str) -> Iterator[Advance]:
    from rich import console, progress

    with progress.Progress(
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
        console=console.Console(stderr=True),
    ) as bar:
        task = bar.add_task(f"{label}: compiling", total=total)

        def advance(members: int, solves: int = 0) -> None:
            doing = f"{label}: {_doing(solves)}" if solves else label if members else None
            bar.update(task, advance=members, description=doing)

        yield advance


@contextmanager
def progress_bar(total: int | None, label: str, show: bool | None) -> Iterator[Advance]:
    """Yields a function to call with each number of members done.

    `total` is None if it is not known. With `show=None` the bar appears only if someone watches.
    """
    if show is False or not (show or _in_notebook() or sys.stderr.isatty()):
        yield lambda *_: None
        return
    with (_notebook_bar if _in_notebook() else _terminal_bar)(total, label) as advance:
        yield advance
