"""Random words addressed by (key, purpose, step, place), with no generator state.

A draw does not depend on which other draws are made. So trials can be batched in any
way, a run can stop and go on, and two scenarios share their random numbers.
"""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray, PyTree, UInt32

from jaxepi._numerics.arrays import is_key
from jaxepi._numerics.fusion import materialise
from jaxepi._numerics.guards import epsilon, is_float32

Purpose: TypeAlias = str | UInt32[Array | np.ndarray, "*purposes"]  # See `numbered`.

_ROTATIONS = (
    (10, 26), (11, 21), (13, 27), (23, 5), (6, 20), (17, 11), (25, 10), (18, 20),
)  # fmt: skip
# Fitted to s + ndtri(exp(-s**2 / 2)), for s from 1.17 to 6.8.
_RATIONAL = (
    (0.09688765647, 2.631350639, 9.326526487, 3.220551548),
    (0.01577207935, 0.7233180982, 4.655773825, 5.630234402, 1.0),
)


def threefry(
    key: Sequence[Array], counter: Sequence[ArrayLike], rounds: int = 12
) -> list[Array]:
    """Threefry-4x32: four random words from four words each of key and counter.

    Twelve rounds pass BigCrush (Salmon, Moraes, Dror and Shaw, "Parallel random
    numbers: as easy as 1, 2, 3"). Unlike `jax.random`, this is plain elementwise
    arithmetic, so XLA fuses it into the code that uses the draw, in any layout.
    """
    schedule = [*key, key[0] ^ key[1] ^ key[2] ^ key[3] ^ np.uint32(0x1BD11BDA)]
    x = [k + jnp.asarray(c, jnp.uint32) for k, c in zip(key, counter, strict=True)]
    for r in range(rounds):
        partners = (3, 1) if r % 2 else (1, 3)
        for a, b, by in zip((0, 2), partners, _ROTATIONS[r % 8], strict=True):
            x[a] = x[a] + x[b]
            x[b] = ((x[b] << by) | (x[b] >> (32 - by))) ^ x[a]
        if r % 4 == 3:
            injection = r // 4 + 1
            x = [x[i] + schedule[(injection + i) % 5] for i in range(4)]
            x[3] = x[3] + injection
    return x


def numbered(purposes: str | Sequence[str]) -> Any:
    """The word that stands for each purpose."""
    words = [zlib.crc32(name.encode()) for name in np.ravel(purposes).tolist()]
    return np.array(words, np.uint32).reshape(np.shape(purposes))


def read_key(key: Any) -> PRNGKeyArray:
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == jnp.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    elif not is_key(key):
        raise TypeError(f"key is {key!r}. Pass a key such as jax.random.key(0).")
    if key.shape:
        raise ValueError(
            f"key holds keys of shape {key.shape}. Pass one key and trials=, or use vmap."
        )
    return key


class Seeded(NamedTuple):
    """A key whose seed is worked out already, as it serves many short runs."""

    key: PRNGKeyArray
    seed: UInt32[Array, " 4"]


def seed_from(key: Any) -> UInt32[Array, " 4"]:
    """A Threefry key from a typed or legacy JAX key of any implementation."""
    if isinstance(key, Seeded):
        return key.seed
    if "rbg" in str(jax.random.key_impl(key)):
        # Under `vmap`, JAX would draw for all such keys from the first.
        return jnp.stack(words_from(key, (), 4))
    return jax.random.bits(key, (4,), jnp.uint32)


def words_from(
    key: Any, shape: tuple[int, ...], count: int
) -> list[UInt32[Array, "..."]]:
    """`count` arrays of independent words. Under `vmap`, or with a short last axis,
    `jax.random.bits` takes seconds to compile."""
    data = jax.random.key_data(key)
    seed = [data[i] if i < len(data) else np.uint32(0) for i in range(4)]
    place = jnp.arange(math.prod(shape), dtype=jnp.uint32)
    words = [x for i in range(0, count, 4) for x in threefry(seed, (place, i, 0, 0))]  # pyright: ignore
    return [x.reshape(shape) for x in materialise(words[:count])]


class Stream(eqx.Module):
    """The random numbers of one step, for a block of trials on the last axis."""

    seed: UInt32[Array, "4 #trials"]
    tick: Int[Array, " #trials"]

    def words(
        self, purpose: Purpose, shape: tuple[int, ...], attempt: ArrayLike = 0
    ) -> list[UInt32[Array, "*shape trials"]]:
        """Four arrays of independent words, the same whenever the arguments are.

        A row of purposes adds a first axis, with an entry for each.
        """
        place = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(*shape, 1)
        # This adds 0. XLA would otherwise store the first round, and read it in each step.
        place += jnp.asarray(self.tick | attempt, jnp.uint32) >> 31
        label: Any = numbered(purpose) if isinstance(purpose, str) else purpose
        if label.ndim:
            label = label.reshape(-1, *(1,) * place.ndim)
        return _words(self.seed, (place, self.tick, label, attempt))

    def bits(
        self, purpose: Purpose, shape: tuple[int, ...], attempt: ArrayLike = 0
    ) -> UInt32[Array, "*shape trials"]:
        """One array of independent words."""
        return self.words(purpose, shape, attempt)[0]

    def decide(
        self,
        purpose: Purpose,
        fn: Callable[..., Array],
        choices: int,
        like: Array,
        *others: PyTree,
        attempt: ArrayLike = 0,
    ) -> Array:
        """The elementwise `fn(uniforms, like, *others)`, a number below `choices`.

        A counter serves one site in each eighth of the first axis. A fused CPU loop has
        one output, so it works out all eight and packs them into a word.
        """
        rows, eighth = len(like), -(-len(like) // 8)
        words = self.words(purpose, (eighth, *like.shape[1:-1]), attempt)
        # The last eighths overlap the others when the rows don't divide by eight.
        starts = np.minimum(np.arange(8) * eighth, rows - eighth).tolist()

        def part(u: Array, start: int) -> Array:
            def cut(x: Array) -> Array:
                axis = x.ndim - like.ndim
                own = axis >= 0 and x.shape[axis] == rows
                return (
                    lax.slice_in_dim(x, start, start + eighth, axis=axis) if own else x
                )

            return fn(u, *jax.tree.map(cut, (like, *others))).astype(jnp.uint32)

        parts = [*map(part, eight_uniforms(words), starts)]
        if choices <= 16:
            word = materialise(sum((parts[j] << 4 * j for j in range(1, 8)), parts[0]))
            shifts = np.arange(0, 32, 4, dtype=np.uint32).reshape(8, *(1,) * like.ndim)
            joined = (word >> shifts).astype(jnp.uint8) & 15
        else:
            joined = jnp.stack(parts).astype(np.min_scalar_type(choices - 1))
        joined = lax.collapse(materialise(joined), 0, 2)
        if rows % 8:
            row = np.arange(rows)
            overlap = np.arange(8) * eighth - starts
            joined = materialise(joined[row + overlap[row // eighth]])
        return joined


@jax.jit  # Traced once for each shape, not once for each use.
def _words(seed: Array, counter: tuple[ArrayLike, ...]) -> list[Array]:
    return threefry(list(seed), counter)


def uniform(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Uniform strictly between 0 and 1, in steps of 2**-32 near 0."""
    u = (bits.astype(float) + 0.5) * 2.0**-32
    return jnp.minimum(u, 1 - jnp.finfo(u.dtype).epsneg)


def exponential(bits: Array) -> Array:
    """-log(uniform), in a third of the operations of a logarithm that takes any number."""
    if (u := uniform(bits)).dtype != jnp.float32:
        return -jnp.log(u)
    word = lax.bitcast_convert_type(u, jnp.int32)
    power = (word - np.float32(0.5**0.5).view(np.int32)) >> 23
    near_one = lax.bitcast_convert_type(word - (power << 23), jnp.float32)
    s, series = (near_one - 1) / (near_one + 1), 0.0
    for k in (9, 7, 5, 3, 1):  # That of 2 artanh(s).
        series = 2 / k + s * s * series
    return power * -math.log(2) - s * series


def normal(bits: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Standard normal, by inversion. It falls as the word rises."""
    lower = bits >= jnp.uint32(2**31)
    bits = jnp.where(lower, ~bits, bits)
    if not is_float32():
        w = ndtri(uniform(bits))
    else:  # In a quarter of the time. The rational function is off by 3e-8 at most.
        s = jnp.sqrt(-2 * jnp.log(uniform(bits)))
        above, below = (functools.reduce(lambda x, c: x * s + c, y) for y in _RATIONAL)
        w = above / below - s
    return jnp.where(lower, w, -w)


def eight_uniforms(words: Sequence[Array]) -> list[Array]:
    """Uniforms strictly between 0 and 1, in steps of 2**-39 near 0, from four words.

    Each has 16 leading bits of its own. They share the rest, a hash of all the words that
    is independent of any three. It decides one comparison in 65,536, so two draws depend
    on each other by less than 2**-32, the resolution of one word.
    """
    mixed = (words[0] ^ words[1] ^ words[2] ^ words[3]) * np.uint32(0x9E3779B1)
    step = 2.0**-16 * (1 - epsilon())
    rest = ((mixed >> 9).astype(jnp.int32).astype(float) + 0.5) * (2.0**-23 * step)
    halves = (half for word in words for half in (word >> 16, word & 0xFFFF))
    return [x.astype(jnp.int32).astype(float) * step + rest for x in halves]


def below(words: Sequence[Array], n: ArrayLike) -> Int[Array, "*shape"]:
    """Uniform from 0 to n - 1. One word would favour some values by n / 2**32."""
    high, low, n = words[0], words[1], jnp.asarray(n, jnp.uint32)
    n = jnp.broadcast_to(n, high.shape)
    carry = high * n + _high_word(low, n) < high * n
    return (_high_word(high, n) + carry).astype(jnp.int32)


def _high_word(a: Array, b: Array) -> Array:
    """The upper half of a product. `mulhi` came in JAX 0.10, which cannot shard it."""
    if hasattr(lax, "mulhi") and jax.device_count() == 1:
        return lax.mulhi(a, b)
    (a1, a0), (b1, b0) = ((x >> 16, x & 0xFFFF) for x in (a, b))
    middle = a1 * b0 + (a0 * b0 >> 16)
    return a1 * b1 + (middle >> 16) + (a0 * b1 + (middle & 0xFFFF) >> 16)
