"""Coarsening by aggregates: one for each two by two block, but shaped by the links.

An aggregate is always connected. So nothing crosses a strait or a barrier on a coarse grid that
does not on the fine one, and a species that is absent from an island stays exactly so.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpop.compilation.fusion import tied, unfused
from jaxpop.compilation.indexing import summed, take
from jaxpop.linalg.blocks import total
from jaxpop.linalg.multigrid.board import BY_SIDE, SIDES, Board
from jaxpop.linalg.multigrid.network import Links, Network, by_side, on_diagonal
from jaxpop.linalg.scales import relative

Homes = Int[Array, " slots"]
"""The slot of each node's aggregate on the coarser board. The empty slot 0 is none."""
Nodes = Bool[Array, " slots"]
_Count = Int[Array, ""]

_STRONG = 0.1
"""The share of a node's strongest link from which it follows a neighbour in a slow mode."""
_OWN_ROUNDS, _STRONG_ROUNDS, _ROUNDS = 2, 5, 64
"""Two rounds fill a block. Nodes that are left may then join another, and at last by weak links."""
_BLOCKS_AN_ISLET = 16
"""Even a map of random pixels has fewer islets."""


def _rows_of_blocks(board: Board) -> int:
    return (board.nx + 1) // 2


def coarser(board: Board) -> Board:
    """A node for each block, and after them some rows for islets."""
    rows = _rows_of_blocks(board)
    return Board(rows + rows // _BLOCKS_AN_ISLET + 1, (board.ny + 1) // 2)


def _seeds(board: Board, weight: Float[Array, " slots"]) -> Nodes:
    """The heaviest node of each block, unless it weighs nothing. Among equals it is the first."""
    (i, j, _), wins = board.nodes(board.slots(weight)), weight > 0
    for row, column in (i ^ 1, j), (i, j ^ 1), (i ^ 1, j ^ 1):
        other, is_first = take(weight, board.slot(row, column)), 2 * j + i < 2 * column + row
        wins &= jnp.where(is_first, weight >= other, weight > other)
    return wins


def _islets(board: Board, left: Nodes, strength: Float[Array, "4 slots"]) -> Homes:
    """One aggregate for each piece that is `left` without a seed."""
    own = jnp.arange(1, board.size + 1, dtype=jnp.int32)

    def spread(state: tuple[Homes, _Count, Array]) -> tuple[Homes, _Count, Array]:
        labels, done, _ = state
        offered = by_side(board.around(labels) * (strength > 0))
        greatest = jnp.where(left, functools.reduce(jnp.maximum, offered, labels), 0)
        return greatest, done + 1, (greatest != labels).any() & (done + 1 < _ROUNDS)

    def counted(so_far: Array, is_root: Array) -> tuple[Array, Array]:
        return so_far + is_root, (so_far + 1) * is_root

    first = (own * left, jnp.int32(0), jnp.asarray(True))
    labels = jax.lax.while_loop(lambda state: state[2], spread, first)[0]
    # XLA's own cumulative sum is a tree of loops, which takes far longer to compile.
    ranks = take(jax.lax.scan(counted, jnp.int32(0), labels == own)[1], (labels - 1).clip(0)) - 1
    coarse = coarser(board)
    i, j = _rows_of_blocks(board) + ranks // coarse.ny, ranks % coarse.ny
    return jnp.where(left & (ranks >= 0) & (i < coarse.nx), coarse.slot(i, j), 0)


def aggregates(network: Network, wanted: Nodes) -> Homes:
    """Aggregates of the `wanted` nodes, grown from a seed in each block."""
    board, both_ways = network.board, network.inflow + network.outflow
    per_strongest = unfused(relative(1, functools.reduce(jnp.maximum, by_side(both_ways))))[:, None]
    # A barrier to any one component parts the aggregates of all.
    shares = jnp.where(per_strongest > 0, both_ways * per_strongest, 1)
    strength = unfused((functools.reduce(jnp.minimum, shares) * wanted).astype(jnp.float32))
    i, j, _ = board.nodes(board.slots())
    block = unfused(coarser(board).slot(i >> 1, j >> 1))

    def grow(state: tuple[Homes, _Count, _Count, Array]) -> tuple[Homes, _Count, _Count, Array]:
        homes, done, homeless, _ = state
        best, chosen = jnp.zeros_like(strength[0]), homes
        for offered, link in zip(board.around(homes), tied(strength, done), strict=True):
            own = offered == block
            allowed = (homes == 0) & (offered > 0) & (own | (done >= _OWN_ROUNDS))
            allowed &= (link >= _STRONG) | (done >= _STRONG_ROUNDS)
            score = jnp.where(allowed, link * jnp.where(own, 1 / _STRONG, 1), 0)
            best, chosen = jnp.maximum(best, score), jnp.where(score > best, offered, chosen)
        left = jnp.sum(wanted & ((chosen := unfused(chosen)) == 0), dtype=jnp.int32)
        may_grow = (done < _STRONG_ROUNDS) | ((left < homeless) & (done + 1 < _ROUNDS))
        return chosen, done + 1, left, may_grow & (left > 0)

    seeds = _seeds(board, unfused(total(total(by_side(both_ways))) * wanted))
    first = (block * seeds, jnp.int32(0), jnp.int32(board.size), jnp.asarray(True))
    homes, _, homeless, _ = jax.lax.while_loop(lambda state: state[3], grow, first)
    return jax.lax.cond(
        homeless > 0, lambda: homes + _islets(board, wanted & (homes == 0), strength), lambda: homes
    )


def _lengthened(board: Board, inflow: Links, within: Links) -> Links:
    """`inflow`, once diffusion also passes the links `within` half of each aggregate.

    Without this, every coarse grid would be twice too stiff. Drift needs no such correction.
    """
    back, beyond = unfused((board.reversed(inflow), board.reversed(within)))
    diffusion = 2 * inflow * relative(back, inflow + back)
    added = total(relative(diffusion, end).clip(max=1) / 2 for end in (within, beyond))
    return inflow - diffusion * added / (1 + added)


def coarsened(network: Network, homes: Homes) -> Network:
    """The network between the aggregates. A link is cut unless they are neighbours on its board."""
    coarse, others = coarser(network.board), unfused(network.board.around(homes))
    # Each link is summed by where it leads: to one of four sides, or along an axis within.
    way = total((others == coarse.beside(homes, side)) * jnp.int32(1 + side) for side in SIDES)
    way = jnp.where(others == homes, 5 + BY_SIDE % 2, way)
    kept, nowhere = (way > 0) & (jnp.minimum(homes, others) > 0), 6 * coarse.size
    places = unfused(jnp.where(kept, (way - 1) * coarse.size + homes, nowhere)).ravel()
    links = summed(network.inflow.reshape(-1, len(places)), places, nowhere + 1)
    links = links[:, :nowhere].reshape(-1, 6, coarse.size)
    between, within = unfused((links[:, :4], jnp.tile(links[:, 4:] / 2, (1, 2, 1))))
    leak = total(by_side((others == 0) * network.outflow))
    loss = summed(jnp.where(homes > 0, network.loss + on_diagonal(leak), 0), homes, coarse.size)
    return Network(coarse, loss, _lengthened(coarse, between, within))
