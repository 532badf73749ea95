"""The study files that ship with jaxpop."""

from pathlib import Path

from jaxpop._errors import InputError, suggestion


def _folder() -> Path:
    package = Path(__file__).parents[1]
    # A wheel holds them inside the package, and a checkout beside it.
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def examples() -> dict[str, Path]:
    """Each example by its name, which is its path without the suffix."""
    folder = _folder()
    paths = sorted(folder.rglob("*.toml"), key=lambda path: (len(path.parts), path))
    return {path.relative_to(folder).with_suffix("").as_posix(): path for path in paths}


def description(path: Path) -> str:
    """An example's first line, which is a comment that says what it shows."""
    return path.read_text(encoding="utf-8").partition("\n")[0].lstrip("# ")


def example(name: str) -> Path:
    known = examples()
    key = name.removesuffix(".toml")
    if key not in known:
        raise InputError(
            f"{name}: there is no such file or example. {suggestion(Path(key).name, known)} "
            "`jaxpop examples` lists them."
        )
    return known[key]


def find(study: str | Path) -> Path:
    """The study file at this path, or else the example of this name."""
    path = Path(study)
    try:
        if path.exists() and not (path.is_dir() and path.as_posix() in examples()):
            return path
    except OSError as error:
        raise InputError(
            f"{path!s:.200}: cannot be read ({error.strerror}). Check the path."
        ) from None
    if path.suffix:  # A mistyped path must not run a shipped study in place of the user's own.
        hint = f" To run the example, write just {path.stem}." * (path.stem in examples())
        raise InputError(f"{path}: there is no such file. Check the path.{hint}")
    return example(path.as_posix())
