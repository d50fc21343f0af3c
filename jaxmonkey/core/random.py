"""Random numbers addressed by (key, call site, coordinate), so that no draw depends on another.

The generators are published ones, chosen for speed: SplitMix64 (Steele, Lea and Flood 2014) where JAX has
64-bit integers, and otherwise Threefry-2x32 with 13 rounds (Salmon et al. 2011). Both are plain
arithmetic on a counter, which XLA fuses into the kernel that uses the numbers.
"""

import dataclasses
import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxmonkey.core.xla.kernels import computed_once
from jaxmonkey.objective.records import record, static

Shape = int | tuple[int, ...]
u32, u64 = np.uint32, np.uint64


@record
class Stream:
    """An address in the generator. Drawing twice from one stream repeats the numbers: `split` it first.

    A method's `init` and `step` are given one as `rng`.

    Args:
        key: Two unsigned 32-bit words. `fold` derives new keys at run time.
        dtype: The precision of the real numbers that it draws.
        site: Tells apart the streams that `split` makes. It is fixed when compiling.

    Example:
        >>> import jax.numpy as jnp
        >>> import jaxmonkey as jm
        >>> rng = jm.Stream(key=(jnp.uint32(0), jnp.uint32(1)), dtype=jnp.float32)
        >>> first, second = rng.split(2)
        >>> bool(first.uniform() == first.uniform()), bool(first.uniform() == second.uniform())
        (True, False)

    References:
        Steele, Lea and Flood (2014), Fast splittable pseudorandom number generators.
        Salmon, Moraes, Dror and Shaw (2011), Parallel random numbers: as easy as 1, 2, 3.
    """

    key: tuple[Array, Array]
    dtype: Any = static()
    site: int = static(default=0)

    def split(self, count: int) -> list["Stream"]:
        """Independent streams, one per use. This costs nothing at run time."""
        sites = (zlib.crc32(f"{self.site}/{branch}".encode()) for branch in range(count))
        return [dataclasses.replace(self, site=site) for site in sites]

    def fold(self, index: ArrayLike) -> "Stream":
        """The independent stream of one agent, or of one turn of a loop."""
        return dataclasses.replace(self, key=_derive(*self.key, jnp.asarray(index).astype(u32)))

    def uniform(self, shape: Shape = (), low: ArrayLike = 0.0, high: ArrayLike = 1.0) -> Array:
        """Uniform on [low, high), with 31 random bits (24 in float32)."""
        unit = self._unit(self._words(shape)[0], 32)
        return jnp.asarray(low + (high - low) * unit, self.dtype)  # type: ignore[operator]

    def uniforms(self, count: int, shape: Shape = ()) -> tuple[Array, ...]:
        """Two or three independent uniforms on [0, 1) for the price of one. Three have 21 bits each."""
        first, second = self._words(shape)
        if count == 2:
            return self._unit(first, 32), self._unit(second, 32)
        if count == 3:
            third = (first << 21) | ((second << 21) >> 11)
            return self._unit(first, 21), self._unit(second, 21), self._unit(third, 21)
        raise ValueError(f"count must be 2 or 3, got {count}.")

    def normal(self, shape: Shape = ()) -> Array:
        """Standard normal, by Box-Muller in float32, whose logarithm XLA vectorises."""
        return _normal(*self._words(shape)).astype(self.dtype)

    def cauchy(self, shape: Shape = ()) -> Array:
        """Standard Cauchy, as the tangent of a uniform angle."""
        quarter_turns = _open_unit(self._words(shape)[0]) * 2 - 1
        return (_sine(quarter_turns) / _sine(jnp.maximum(1 - abs(quarter_turns), 1e-7))).astype(self.dtype)

    def chance(self, probability: ArrayLike, shape: Shape = ()) -> Array:
        """True with this probability."""
        return self.uniform(shape) < probability

    def signs(self, size: int) -> Array:
        """Plus or minus one, from one random bit each."""
        words = computed_once(self._words(-(-size // 32))[0])  # else hashed again per bit
        bits = (words[:, None] >> jnp.arange(32, dtype=u32)) & 1
        return (1 - 2 * bits.astype(jnp.int32)).reshape(-1)[:size].astype(self.dtype)

    def integers(self, stop: ArrayLike, shape: Shape = ()) -> Array:
        """Uniform on 0, ..., stop - 1."""
        return (self._words(shape)[0] % jnp.maximum(stop, 1).astype(u32)).astype(jnp.int32)

    def distinct(self, count: int, stop: ArrayLike, but: ArrayLike | None = None) -> list[Array]:
        """`count` different integers below `stop`, none equal to `but`. With an array `but`, a set each."""
        shape = () if but is None else jnp.shape(but)
        taken = [] if but is None else [jnp.asarray(but, jnp.int32)]  # in ascending order
        drawn = []
        for stream in self.split(count):
            choice = stream.integers(stop - len(taken), shape)
            for other in taken:
                choice += choice >= other
            drawn.append(choice)
            for i, other in enumerate(taken):
                taken[i], choice = jnp.minimum(other, choice), jnp.maximum(other, choice)
            taken.append(choice)
        return drawn

    def permutation(self, size: int) -> Array:
        """The integers below `size`, in random order."""
        return jnp.argsort(self._words(size)[0]).astype(jnp.int32)

    def key_data(self) -> Array:
        """Two random words, as the data of a JAX key."""
        return jnp.stack(self._words(()))

    def _words(self, shape: Shape) -> tuple[Array, Array]:
        shape = (shape,) if isinstance(shape, int) else shape
        counter = lax.iota(u32, math.prod(shape)).reshape(shape)
        generator = splitmix64 if jax.config.jax_enable_x64 else threefry2x32  # type: ignore[attr-defined]
        return generator(*self.key, u32(self.site), counter)

    def _unit(self, word: Array, bits: int) -> Array:
        bits = min(bits, 31, np.finfo(self.dtype).nmant + 1)  # signed integers convert fastest
        return (word >> (32 - bits)).astype(jnp.int32).astype(self.dtype) * 2.0**-bits


def long_normal(rng: Stream, size: int) -> Array:
    """Standard normals from both Box-Muller's sine and its cosine, which halves the hashes and logarithms."""
    # XLA vectorises each of these steps better alone than fused.
    first, second = map(computed_once, rng._words(-(-size // 2)))
    radius = computed_once(jnp.sqrt(jnp.maximum(-2 * jnp.log(_open_unit(first)), 0)))
    # The angle covers half of the circle, and the bit that it leaves out chooses which.
    angle = _open_unit(second) * 2 - 1
    cosine = jnp.where(second & 1, -1, 1) * _sine(1 - abs(angle))
    halves = computed_once(radius * _sine(angle)), computed_once(radius * cosine)
    return jnp.concatenate(halves)[:size].astype(rng.dtype)


@jax.jit
def splitmix64(key_high: Array, key_low: Array, high: Array, low: Array) -> tuple[Array, Array]:
    """Output number (high, low) of the sequence seeded with the key, as two words."""
    gamma = u64(0x9E3779B97F4A7C15)
    start = ((key_high.astype(u64) << 32) | key_low.astype(u64)) + (high.astype(u64) << 32) * gamma
    z = start + low.astype(u64) * gamma
    z = (z ^ (z >> 30)) * u64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> 27)) * u64(0x94D049BB133111EB)
    z ^= z >> 31
    return (z >> 32).astype(u32), z.astype(u32)


@jax.jit(static_argnames="rounds")
def threefry2x32(key0: Array, key1: Array, a: Array, b: Array, rounds: int = 13) -> tuple[Array, Array]:
    schedule = (key0, key1, key0 ^ key1 ^ u32(0x1BD11BDA))
    a, b = a + key0, b + key1
    for turn in range(rounds):
        rotation = (13, 15, 26, 6, 17, 29, 16, 24)[turn % 8]
        a += b
        b = ((b << rotation) | (b >> (32 - rotation))) ^ a
        if turn % 4 == 3:
            injection = turn // 4 + 1
            a, b = a + schedule[injection % 3], b + schedule[(injection + 1) % 3] + u32(injection)
    return a, b


@jax.jit
def _derive(a: Array, b: Array, index: Array) -> tuple[Array, Array]:
    """A child key. The mixing is one-to-one, so that different indices never share a key."""
    a = (a ^ index) * u32(0x85EBCA6B)
    a ^= a >> 16
    b = (b + a + u32(0x9E3779B9)) * u32(0xC2B2AE35)
    b ^= b >> 15
    return a + b, b


@jax.jit
def _normal(first: Array, second: Array) -> Array:
    return jnp.sqrt(jnp.maximum(-2 * jnp.log(_open_unit(first)), 0)) * _sine(_open_unit(second) * 2 - 1)


def _open_unit(word: Array) -> Array:
    return ((word >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31


def _sine(quarter_turns: Array) -> Array:
    """sin(pi/2 t) on [-1, 1] to float32 precision. XLA calls its own sine one element at a time."""
    total = jnp.zeros_like(quarter_turns)
    for power in range(11, 0, -2):
        term = (-1) ** (power // 2) * (math.pi / 2) ** power / math.factorial(power)
        total = total * quarter_turns**2 + term
    return total * quarter_turns
