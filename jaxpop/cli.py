"""The `jaxpop` command. Whatever needs JAX is imported only once it is needed."""

import enum
import gc
import json
import os
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpop import _runtime
from jaxpop._errors import InputError, JaxpopWarning
from jaxpop._version import __version__
from jaxpop.study import examples as shipped
from jaxpop.study import illustrator, terminal

app = typer.Typer(
    help="Who survives when species diffuse, migrate and compete on an uneven habitat.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


class _Device(enum.Enum):
    cpu = "cpu"
    gpu = "gpu"


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxpop {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


@contextmanager
def _ending_at_once_on_interrupt() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command again to resume.", file=sys.stderr, flush=True)
        os._exit(130)  # A chunk that XLA is computing cannot be stopped, so do not wait for it.


@contextmanager
def _warnings_held() -> Iterator[list[warnings.WarningMessage]]:
    """They are shown at the end, where they do not scroll away."""
    held: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as held:
            yield held
    finally:
        sys.stdout.flush()
        for one in held:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)


_Study = Annotated[str, typer.Argument(help="A study file, or the name of an example.")]
_Assignments = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="NAME=VALUE",
        help="Fix a parameter, or change a key such as habitat.intervals. May be repeated.",
    ),
]
_Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace the results of another study.")
]


@app.command()
def run(
    study: _Study,
    out: Annotated[
        Path | None, typer.Option(help="The folder to write.", show_default="out/STUDY")
    ] = None,
    assignments: _Assignments = None,
    overwrite: _Overwrite = False,
    figures: Annotated[bool, typer.Option(help="Draw the figures.")] = True,
    device: Annotated[
        _Device | None, typer.Option(help="Where to compute.", show_default="a GPU if JAX has one")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Compute on this Dask cluster.")
    ] = None,
) -> None:
    """Run a study, and write result.nc, summary.csv and its figures. An unfinished run resumes."""
    began = time.monotonic()
    _runtime.prepare_command()
    if device is _Device.cpu or scheduler:  # JAX would take most of any GPU's memory.
        os.environ.setdefault("JAX_PLATFORMS", "cpu")
    if not scheduler:
        _runtime.hide_dask()
    with illustrator.beside() if figures else nullcontext():
        from jaxpop.study import document, grid_check, loading, output
        from jaxpop.study.answers import layout
        from jaxpop.study.tasks import task_class

        gc.freeze()  # What the imports made stays, so need never be searched.
        loaded = loading.load(study, dict(map(document.assignment, assignments or ())))
        folder = out or Path("out", Path(study).stem)
        kind: Any = device and device.value
        with _ending_at_once_on_interrupt():
            result = loaded.run(
                folder, overwrite=overwrite, figures=figures, device=kind, scheduler=scheduler
            )
    answer = layout.lines(task_class(result.attrs["task"]).answer(result), result)
    drawn = [name for key in output.LISTS for name in result.attrs.get(key, "").split()]
    names = ", ".join([output.RESULT, output.SUMMARY, *drawn])
    wrote = f"Wrote {names} to {folder} in {time.monotonic() - began:.1f} s."
    terminal.show(terminal.paragraphs([answer, grid_check.report(result), [wrote]]))


@app.command()
def check(study: _Study, assignments: _Assignments = None) -> None:
    """Read a study without solving it, and print what was understood, and any warnings."""
    _runtime.prepare_command()
    os.environ.setdefault("JAX_PLATFORMS", "cpu")
    from jaxpop.study import description, document, loading

    with _warnings_held() as held:
        text = loading.load(study, dict(map(document.assignment, assignments or ()))).check()
        count = description.counted(len(held), "warning") if held else "no warnings"
        terminal.show([*text.splitlines(), "", f"The study is valid, with {count}."])


@app.command()
def reproduce(
    papers: Annotated[
        list[str] | None,
        typer.Argument(help="Folders that `jaxpop examples` lists.", show_default="all"),
    ] = None,
    out: Annotated[Path, typer.Option(help="The folder to write.")] = Path("out/reproduce"),
    overwrite: _Overwrite = False,
) -> None:
    """Run the studies of the papers, and write a report with their numbers beside ours."""
    began = time.monotonic()
    os.environ["JAX_PLATFORMS"] = "cpu"  # The studies are small, and share out over processes.
    from jaxpop.papers import reproduce

    with _ending_at_once_on_interrupt():
        rows = reproduce.reproduce(reproduce.chosen(papers or ()), out, overwrite)
    terminal.show(terminal.rows_table(rows))
    print(f"\nWrote {out / reproduce.REPORT} in {time.monotonic() - began:.0f} s.")


@app.command()
def doctor() -> None:
    """Report the versions, precision and devices, and run a known case on each device."""
    from jaxpop.study import doctor

    terminal.show(terminal.pairs((name, text) for name, text in doctor.installation()))
    if advice := doctor.gpu_advice():
        print(f"\n{advice}")
    trials = doctor.trials()
    print()
    terminal.show(terminal.rows_table([["device", "path", "error", "verdict"], *trials]))
    if any(trial[-1] != "ok" for trial in trials):
        raise typer.Exit(1)


@app.command()
def examples(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
) -> None:
    """List the example studies by topic, or print one to start your own from."""
    if name:
        sys.stdout.buffer.write(shipped.example(name).read_bytes())
        return
    topics = []
    for topic, members in shipped.by_topic().items():
        # Scripts read this list, so each example has one line, which begins with its name.
        width = max(map(len, members))
        lines = (f"{name:{width}}  {header.question}" for name, header in members.items())
        topics.append([topic, "-" * len(topic), *lines])
    terminal.show(terminal.paragraphs(topics))


@app.command()
def schema() -> None:
    """Print the JSON Schema of study files, by which an editor completes and explains keys."""
    from jaxpop.study.json_schema import json_schema

    print(json.dumps(json_schema(), indent=2))


def main() -> None:
    """Exit with 0 once the study has run, with 2 on refused input, and 1 if the system fails."""
    show_others = warnings.showwarning

    def show(message: Any, category: type[Warning], *where: Any) -> None:
        if issubclass(category, JaxpopWarning):
            print(f"warning: {message}", file=sys.stderr)
        else:
            show_others(message, category, *where)

    warnings.showwarning = show
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A name may not fit the console's code page.
    try:
        app()
    except (InputError, OSError, MemoryError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
