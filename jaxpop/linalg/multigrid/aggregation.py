"""Coarsening by aggregates: one for each two by two block, but shaped by the links.

An aggregate is always connected. So nothing crosses a strait or a barrier on a coarse grid that
does not on the fine one, and a species that is absent from an island stays exactly so.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.fusion import unfused
from jaxpop.compilation.indexing import add_at, take
from jaxpop.linalg.blocks import total
from jaxpop.linalg.multigrid.network import (
    Links,
    Network,
    around,
    chequered,
    diagonal,
    on_diagonal,
    reversed_links,
)
from jaxpop.linalg.scales import relative

Homes = Int[Array, "nx ny"]
"""Each node's aggregate, from 1: the coarse grid's in C order, and then the islets. 0 is none."""
Nodes = Bool[Array, "nx ny"]
_Rounds = tuple[Homes, Int[Array, ""], Bool[Array, ""]]

_STRONG = 0.1
"""The share of a node's strongest link from which it follows a neighbour in a slow mode."""
_OWN_ROUNDS, _STRONG_ROUNDS, _ROUNDS = 2, 5, 64
"""Two rounds fill a block. Nodes that are left may then join another, and at last by weak links."""
_BLOCKS_AN_ISLET = 16
"""Even a map of random pixels has fewer islets."""


def coarser(shape: Sequence[int]) -> tuple[int, int]:
    return chequered([-(-count // 2) for count in shape])


def counts(shape: Sequence[int]) -> tuple[int, int]:
    """How many aggregates the coarse grid holds, and how many islets there is room for."""
    on_grid = math.prod(coarser(shape))
    return on_grid, on_grid // _BLOCKS_AN_ISLET + 1


def summed(values: Array, numbers: Int[Array, "..."], count: int) -> Array:
    """The sums of `values` by their `numbers`, 0 to `count`, along a new last axis."""
    return add_at(
        jnp.zeros((*values.shape[: -numbers.ndim], count + 1), values.dtype), numbers, values
    )


def _seeds(weight: Float[Array, "nx ny"]) -> Nodes:
    """The heaviest node of each block, unless it weighs nothing."""
    wins = weight > 0
    for axis, index in enumerate(jnp.indices(weight.shape, sparse=True)):
        (before, after), is_second = around(weight)[axis::2], index & 1 == 1
        wins &= jnp.where(is_second, weight > before, weight >= after)
        weight = jnp.maximum(weight, jnp.where(is_second, before, after))
    return wins


def _repeated(change: Callable[[_Rounds], _Rounds], numbers: Homes, needed: Array) -> Homes:
    first = (numbers, jnp.zeros((), int), needed)
    return jax.lax.while_loop(lambda state: state[2] & (state[1] < _ROUNDS), change, first)[0]


def _islets(left: Nodes, strength: Sequence[Array]) -> Homes:
    """One aggregate for each piece that is `left` without a seed. It is linked to no other."""
    own = jnp.arange(1, left.size + 1, dtype=jnp.int32).reshape(left.shape)

    def spread(state: _Rounds) -> _Rounds:
        labels = state[0]
        offered = [label * (link > 0) for label, link in zip(around(labels), strength, strict=True)]
        greatest = jnp.where(left, functools.reduce(jnp.maximum, offered, labels), 0)
        return greatest, state[1] + 1, (greatest != labels).any()

    def counted(so_far: Array, is_root: Array) -> tuple[Array, Array]:
        return so_far + is_root, (so_far + 1) * is_root

    labels = _repeated(spread, own * left, jnp.asarray(True))
    # XLA's own cumulative sum is a tree of loops, which takes far longer to compile.
    ranks = jax.lax.scan(counted, jnp.int32(0), jnp.pad((labels == own).ravel(), (1, 0)))[1]
    ranks, (on_grid, islets) = take(ranks, labels), counts(left.shape)
    return jnp.where((ranks > 0) & (ranks <= islets), on_grid + ranks, 0)


def aggregates(network: Network, wanted: Nodes) -> Homes:
    """Aggregates of the `wanted` nodes, grown from a seed in each block."""
    both_ways = [a + b for a, b in zip(network.inflow, network.outflow, strict=True)]
    per_strongest = unfused(relative(1, functools.reduce(jnp.maximum, both_ways)))
    # A barrier to any one component parts the aggregates of all.
    shares = [jnp.where(per_strongest > 0, link * per_strongest, 1) for link in both_ways]
    strength = [(functools.reduce(jnp.minimum, s) * wanted).astype(jnp.float32) for s in shares]
    strength = unfused(strength)
    i, j = jnp.indices(wanted.shape, jnp.int32, sparse=True)
    block = 1 + i // 2 * coarser(wanted.shape)[1] + j // 2

    def grow(state: _Rounds) -> _Rounds:
        homes, done, _ = state
        best, chosen = jnp.zeros_like(strength[0]), homes
        for side, offered in enumerate(around(homes)):
            own = offered == block
            allowed = (homes == 0) & (offered > 0) & (own | (done >= _OWN_ROUNDS))
            allowed &= (strength[side] >= _STRONG) | (done >= _STRONG_ROUNDS)
            score = jnp.where(allowed, strength[side] * jnp.where(own, 1 / _STRONG, 1), 0)
            best, chosen = jnp.maximum(best, score), jnp.where(score > best, offered, chosen)
        grew = (done < _STRONG_ROUNDS) | (chosen != homes).any()
        return chosen, done + 1, grew & (wanted & (chosen == 0)).any()

    seeds = _seeds(total(total(both_ways)) * wanted)
    homes = _repeated(grow, block * seeds, jnp.asarray(True))
    left = wanted & (homes == 0)
    return jax.lax.cond(left.any(), lambda: homes + _islets(left, strength), lambda: homes)


def _lengthened(inflow: Links, within: Float[Array, "2 m nx ny"]) -> tuple[Links, Links]:
    """The flows in and out, once diffusion also passes the links `within` half of each aggregate.

    Without this, every coarse grid would be twice too stiff. Drift needs no such correction.
    """
    ins, beyond = [], around(within)
    for side, (one, back) in enumerate(zip(inflow, reversed_links(inflow), strict=True)):
        diffusion = 2 * one * relative(back, one + back)
        ends = within[side % 2], beyond[side][side % 2]
        added = total(relative(diffusion, end).clip(max=1) / 2 for end in ends)
        ins.append(one - diffusion * added / (1 + added))
    return unfused((ins, reversed_links(ins)))


def coarsened(network: Network, homes: Homes) -> tuple[Network, Float[Array, "m m islets"]]:
    """The network between the aggregates, and the islets' blocks.

    A link between two aggregates that are no neighbours on the grid is cut.
    """
    shape, m, (on_grid, islets) = coarser(homes.shape), len(network.loss), counts(homes.shape)
    others, steps = around(homes), (-shape[1], -1, shape[1], 1)
    links = jnp.zeros((m, 6 * on_grid + 1))
    for side, other in enumerate(others):
        # Each link is summed by where it leads: to one of four sides, or along an axis within.
        slot = total((other - homes == step) * (1 + k) for k, step in enumerate(steps))
        slot = jnp.where(other == homes, 5 + side % 2, slot).astype(homes.dtype)
        kept = (slot > 0) & (jnp.minimum(homes, other) > 0) & (jnp.maximum(homes, other) <= on_grid)
        links = add_at(links, kept * ((slot - 1) * on_grid + homes), network.inflow[side])
    links = links[:, 1:].reshape(m, 6, *shape).swapaxes(0, 1)
    leak = total((other == 0) * flow for other, flow in zip(others, network.outflow, strict=True))
    sums = summed(network.loss + on_diagonal(leak), homes, on_grid + islets)
    loss, apart = sums[..., 1 : 1 + on_grid].reshape(m, m, *shape), sums[..., 1 + on_grid :]
    apart += (total(abs(diagonal(apart))) == 0) * np.eye(m)[:, :, None]
    return Network(loss, *_lengthened(list(links[:4]), links[4:] / 2)), apart
