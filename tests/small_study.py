"""A small study file, and edits to it."""

from contextlib import contextmanager

import jax

from jaxpop.batching.workers import LocalWorkers

TEXT = """\
# Резидент и вселенец
[parameters]
alpha = 0.0
beta = -0.1
amount = 0.2

[habitat]
size = 2.0
intervals = 20
resource = "0.5*sin(pi*x/2)**3 + 0.1"

[species.u]
diffusion = 0.03
growth = 3.0
initial = "p"

[species.v]
diffusion = 0.04
growth = 3.5
taxis = { resource = "alpha", u = "beta" }
initial = "amount*sin(pi*x/2)**3"

[task]
kind = "outcome"

[sweep]
alpha = [0.0, 0.09, 0.2]
amount = [0.01, 0.02, 0.03, 0.9]
"""


def written(folder, *edits, encoding="utf-8", newline="\n"):
    """The path of the study, with each (old, new) replaced."""
    text = TEXT
    for old, new in edits:
        assert old in text
        text = text.replace(old, new)
    path = folder / "study.toml"
    path.write_text(text, encoding=encoding, newline=newline)
    return path


def identity(study):
    return study._identity(study._plan(LocalWorkers("cpu")))


@contextmanager
def compilations():
    """The name of each function that XLA compiles meanwhile, on any thread."""
    names = []

    def listen(event, _, fun_name="", **__):
        if "backend_compile" in event:
            names.append(fun_name.removeprefix("jit(").removesuffix(")"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
