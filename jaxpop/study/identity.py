"""Whether what a folder holds came from this study.

A fingerprint is a digest of what the user wrote: public keys that differ from their defaults, the
data, and the members' values. So it outlives new keys and new names inside jaxpop.

Python code has no such description, since it may read anything. Its trace is added, which only
the same installation can repeat. Any other computes some stored members again, and compares.
"""

import hashlib
import json
import re
import secrets
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpop import _installation
from jaxpop.batching.job import Columns
from jaxpop.compilation.signature import description
from jaxpop.study import first_release
from jaxpop.study.plan import Plan
from jaxpop.study.tables import Table, plain

TRIAL_MEMBERS = 64
_AGREEMENT = 1e-4
_METHODS_OWN = (
    "bottleneck",
    "end_time",
)
"""Variables that tell how an answer was reached, and so differ between versions."""
_NOT_THE_MODEL = ("title", "parameters", "task", "sweep", "paired", "sample")
_PYTHON = {"python": None}


def _digest(*parts: str | bytes) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(hashlib.sha256(part.encode() if isinstance(part, str) else part).digest())
    return digest.hexdigest()


def _is_default(table: Table, key: str) -> bool:
    field = type(table).model_fields[key]
    default = field.get_default(call_default_factory=True, validated_data={})
    return not field.is_required() and getattr(table, key) == default


def _canonical(written: Any, read: Any) -> Any:
    """`written` for JSON. What it was `read` as tells only which keys there are to leave out."""
    if isinstance(written, Mapping) and isinstance(read, Table):
        keys = (key for key in sorted(written) if not _is_default(read, key))
        return [[key, _canonical(written[key], getattr(read, key))] for key in keys]
    if isinstance(written, Mapping):  # The order of names is that of the result.
        parts = read if isinstance(read, Mapping) else {}
        return [[name, _canonical(value, parts.get(name))] for name, value in written.items()]
    if isinstance(written, tuple):
        parts = dict(enumerate(read)) if isinstance(read, tuple) else {}
        return [_canonical(value, parts.get(at)) for at, value in enumerate(written)]
    if isinstance(written, bool | str | None):
        return written
    return float(written) if isinstance(written, int | float) else _PYTHON


def _is_key(number: Any) -> bool:
    return jax.numpy.issubdtype(number.dtype, jax.dtypes.prng_key)


def _code_digest(plan: Plan) -> str | None:
    """Of all the user's Python code and the numbers in it; None if some of it cannot be read."""
    numbers, structure = jax.tree.flatten(plan.task.code(plan.context))
    numbers = [jax.random.key_data(n) if _is_key(n) else n for n in numbers]
    solver = re.sub(" at 0x[0-9a-f]+", "", repr(getattr(plan.task, "solver", None)))
    forms = description(structure)
    return forms and _digest(forms, solver, *(np.asarray(number).tobytes() for number in numbers))


class Identity:
    """A planned study's fingerprint, and those that it had in other versions.

    Args:
        plan: the study.
        task: its task's keys as written, and the table that they were read as.
        file: the same for the file that it came from, if any.
    """

    def __init__(
        self,
        plan: Plan,
        task: tuple[Mapping[str, Any], Table],
        file: tuple[Mapping[str, Any], Table] | None,
    ) -> None:
        self._plan = plan
        self.sweep = sweep = plan.context.sweep
        self._task = plain({**task[0], **plan.task.data_digests()})
        self._tables = file and plain({k: v for k, v in file[0].items() if k not in _NOT_THE_MODEL})
        swept = [item for dimension in sweep.dimensions for item in dimension.values.items()]
        numbers = [*sorted(plan.fixed.items()), *swept]
        described = json.dumps(
            [
                _canonical(self._tables, file[1]) if file else _PYTHON,
                plan.context.factory.data_digests(),
                _canonical(self._task, task[1]),
                [[dimension.name, *dimension.values] for dimension in sweep.dimensions],
                [[name, values.shape] for name, values in numbers],
            ]
        )
        self._written = "2-" + _digest(described, *(v.astype("<f8").tobytes() for _, v in numbers))
        self._traced_by, self.fingerprint = None, self._written
        if json.dumps(_PYTHON) in described:
            code = _code_digest(plan)
            tracer = _digest(*_installation.tracers()) if code else secrets.token_hex()
            self._traced_by = f"{self._written}-{tracer[:16]}"
            self.fingerprint = f"{self._traced_by}-{code}"

    def owns(self, stored: str | None) -> bool:
        """Whether the fingerprint `stored` is certainly this study's."""
        if stored == self.fingerprint:
            return True
        if not (self._tables and stored and _is_first_releases(stored)):
            return False
        context = self._plan.context
        facts = first_release.Facts(context.model.state_shape, context.model.eigenvalue_count)
        digests, fixed = context.factory.data_digests(), self._plan.fixed
        return stored in first_release.fingerprints(
            self._tables, digests, self._task, fixed, context.sweep, facts
        )

    def may_own(self, stored: str | None) -> bool:
        """Whether `stored` may be this study's as traced elsewhere. Then only a trial can tell."""
        if not (self._traced_by and stored) or stored.startswith(self._traced_by):
            return False
        return stored.startswith(self._written) or _is_first_releases(stored)

    def reproduces(self, members: np.ndarray, stored: Columns) -> bool:
        """Whether this study gives for `members` what is `stored`, in the variables both have."""
        if not len(members):
            return True
        found = self._plan.workers.submit(self._plan.job, members).result()
        shared = [name for name in found if name in stored and name not in _METHODS_OWN]
        return len(shared) > 1 and all(_agree(found[name], stored[name]) for name in shared)


def _is_first_releases(fingerprint: str) -> bool:
    return bool(re.fullmatch("[0-9a-f]{64}", fingerprint))


def _agree(found: np.ndarray, stored: np.ndarray) -> bool:
    if found.ndim != stored.ndim or any(np.less(found.shape, stored.shape)):
        return False
    found = found[tuple(map(slice, stored.shape))]  # A result has its unused places cut off.
    if found.dtype.kind != "f":
        return np.array_equal(found, stored)
    sizes = np.where(np.isfinite(stored), np.abs(stored), 0)
    size = sizes.max(tuple(range(1, stored.ndim)), keepdims=True, initial=0)
    return bool(np.isclose(found, stored, 0, _AGREEMENT * size, equal_nan=True).all())
