"""Searches in plain Python, many at a time.

A search is an `async` function of one member, and awaits each solve that it needs. `drive` advances
all searches to their next request, and answers those of one kind as a batch. There is no event
loop and no thread here: `await` is only the place where a search pauses.
"""

import dataclasses
import types
from collections.abc import Awaitable, Callable, Generator, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpop.batching.members import Members
from jaxpop.compilation.kernel import Kernel
from jaxpop.model.base import AbstractModel

Result = TypeVar("Result")


class _Request(NamedTuple):
    method: Callable[..., Any]
    kernel: tuple[Kernel, ...]
    shared: Mapping[str, Any]
    values: Mapping[str, Any]
    own: tuple[Any, ...]

    def kind(self) -> Any:
        """Equal for requests that one call can answer."""
        plain = str | int | float | tuple | None
        shared = [(k, v if isinstance(v, plain) else id(v)) for k, v in self.shared.items()]
        return self.method, self.kernel, *shared


_Pausing = Generator[list[_Request], list[Any], Result]


@types.coroutine
def _answer(request: _Request) -> _Pausing[Any]:
    return (yield [request])[0]


@types.coroutine
def _together(searches: Iterable[Awaitable[Any]]) -> _Pausing[list[Any]]:
    running: dict[int, Any] = dict(enumerate(searches))
    results: list[Any] = [None] * len(running)
    answers: dict[int, Any] = dict.fromkeys(running)
    try:
        while True:
            asked = {}
            for at, answer in answers.items():
                try:
                    asked[at] = running[at].send(answer)
                except StopIteration as end:
                    results[at] = end.value
            if not asked:
                return results
            given = iter((yield [request for requests in asked.values() for request in requests]))
            answers = {at: [next(given) for _ in requests] for at, requests in asked.items()}
    finally:
        for search in running.values():
            search.close()


def together(searches: Iterable[Awaitable[Result]]) -> Awaitable[list[Result]]:
    """The results of searches that do not depend on each other, and so share their batches."""
    return _together(searches)


class Member(NamedTuple):
    """One member at some values of the varying parameters, as a search sees it."""

    model: AbstractModel
    """Of any member: it tells the species and the grid, but not this one's coefficients."""
    values: Mapping[str, Any]
    rehearses: bool = False

    def at(self, changes: Mapping[str, Any]) -> "Member":
        return self._replace(values={**self.values, **changes})

    def ask(self, method: Callable[..., Result], /, *own: Any, **shared: Any) -> Awaitable[Result]:
        """This member's row of `method(members, *own, **shared)`."""
        return _answer(_Request(method, (), shared, self.values, own))

    def solve(self, kernel: Kernel[..., Result], /, *own: Any, **shared: Any) -> Awaitable[Result]:
        return _answer(_Request(Members.solve, (kernel,), shared, self.values, own))

    def vary(self, kernel: Kernel[..., Result], /, *own: Any, **shared: Any) -> Awaitable[Result]:
        return _answer(_Request(Members.vary, (kernel,), shared, self.values, own))


def _answers(members: Members, requests: Sequence[_Request]) -> list[Any]:
    method, kernel, shared, *_ = requests[0]
    values, own = jax.tree.map(lambda *rows: np.array(rows), *((r.values, r.own) for r in requests))
    values = {name: column.astype(float) for name, column in values.items()}
    batch = dataclasses.replace(members, values=values, count=len(requests))
    leaves, structure = jax.tree.flatten(method(batch, *kernel, *own, **shared))
    return [structure.unflatten([leaf[row] for leaf in leaves]) for row in range(len(requests))]


def run(search: Awaitable[Result], members: Members | None = None) -> Result:
    """The result of a search, whose requests `members` answer."""
    whole: Any = _together([search])
    answers: Any = None
    try:
        while True:
            requests, kinds = whole.send(answers), {}
            for at, request in enumerate(requests):
                kinds.setdefault(request.kind(), []).append(at)
            answers = [None] * len(requests)
            for places in kinds.values():
                assert members is not None
                found = _answers(members, [requests[at] for at in places])
                for at, answer in zip(places, found, strict=True):
                    answers[at] = answer
    except StopIteration as end:
        return end.value[0]
    finally:
        whole.close()


def drive(members: Members, search: Callable[[Member], Awaitable[Result]]) -> list[Result]:
    """The result of `search` for each of `members`."""
    rows = ({k: v[row] for k, v in members.values.items()} for row in range(members.count))
    searches = (
        search(Member(members.model, values, bool(members.engine.rehearsal))) for values in rows
    )
    return run(together(searches), members.on(is_driven=True))
