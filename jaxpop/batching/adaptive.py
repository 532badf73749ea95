"""A map from few of its members: coarse at first, and finer only where neighbours differ."""

from collections.abc import Callable

import numpy as np

from jaxpop._errors import InputError
from jaxpop.batching.classification import at_edges, labels_of
from jaxpop.batching.store import Store
from jaxpop.batching.sweep import Sweep

_COARSEST = 32
"""The first lattice has at least this many intervals along each dimension."""
_INFERRED_AT_ONCE = 2**16


def require_ordered(sweep: Sweep) -> None:
    """Refuse a sweep in which neighbouring members need not be alike."""
    steps = [np.diff(v, axis=0) for d in sweep.dimensions for v in d.values.values()]
    if not steps or any(s.ndim > 1 or not ((s > 0).all() or (s < 0).all()) for s in steps):
        raise InputError(
            "this needs a sweep whose values are in order along every dimension. "
            "Sort them and leave out any sample, or remove the key."
        )


def _lattices(length: int, levels: int) -> list[np.ndarray]:
    """The indices along one dimension at each level, coarsest first."""
    own = max(0, ((length - 1) // _COARSEST).bit_length() - 1)
    strides = (2 ** min(level, own) for level in reversed(range(levels)))
    return [np.union1d(np.arange(0, length, stride), [length - 1]) for stride in strides]


def refine(
    store: Store, shape: tuple[int, ...], compute: Callable[[np.ndarray], None]
) -> np.ndarray:
    """Fill `store`, and return which members were computed. `compute` takes a flag for each.

    At every level, a member beside one with another label is computed, until none is left. So
    an edge is followed as far as it is connected, also into a wedge thinner than the lattice.
    """
    levels = max(1, ((max(shape) - 1) // _COARSEST).bit_length())
    computed = np.zeros(shape, bool)
    source, coarser = np.empty(0, int), None
    for lattice in zip(*(_lattices(length, levels) for length in shape), strict=True):
        members = np.ravel_multi_index(np.ix_(*lattice), shape)
        if coarser is None:
            source, wanted = members.copy(), np.ones(members.shape, bool)
        else:
            below = (
                np.searchsorted(old, new, "right") - 1
                for old, new in zip(coarser, lattice, strict=True)
            )
            source = source[np.ix_(*below)]
            wanted = at_edges(_labels(store, source))
        while (wanted := wanted & ~computed.flat[members]).any():
            flags = np.zeros(computed.size, bool)
            flags[members[wanted]] = True
            compute(flags)
            computed.flat[members[wanted]], source[wanted] = True, members[wanted]
            wanted = at_edges(_labels(store, source))
        coarser = lattice
    _infer(store, source.ravel(), computed.ravel())
    return computed


def _labels(store: Store, members: np.ndarray) -> np.ndarray:
    columns = store.columns()
    return labels_of(columns["status"][members], columns["survives"][members])


def _infer(store: Store, source: np.ndarray, computed: np.ndarray) -> None:
    """The others take the label of their `source`, and no numbers."""
    known = store.columns()
    for first in range(0, len(source), _INFERRED_AT_ONCE):
        members = first + np.flatnonzero(~computed[first : first + _INFERRED_AT_ONCE])
        columns = {
            name: np.full((len(members), *column.shape[1:]), np.nan)
            if column.dtype.kind == "f"
            else column[source[members]]
            for name, column in known.items()
        }
        store.write(members, columns, computed=False)
