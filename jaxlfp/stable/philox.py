"""The counter-based generator Philox-4×32-10, as a kind of JAX key.

JAX's "rbg" keys use XLA's Philox, which is twice as fast on a CPU as the default generator. But XLA
has no batched form of it, so under `vmap` they draw everything from the first key. These keys give
the same numbers as those, and each keeps its own numbers under `vmap`.

Source: Salmon, Moraes, Dror and Shaw, Proc. SC11, 16 (2011).
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.random import define_prng_impl
from jaxtyping import Array, UInt32, UInt64

WORDS_IN_A_KEY = 4
_MULTIPLIERS, _KEY_STEPS = (0xD2511F53, 0xCD9E8D57), np.array([0x9E3779B9, 0xBB67AE85], np.uint32)


def _bits(key: UInt32[Array, " 4"], width: int, shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    if width != 64:
        raise NotImplementedError("These keys give only float64.")

    @jax.custom_batching.custom_vmap
    def draw(key: Array) -> Array:
        philox = jax.lax.RandomAlgorithm.RNG_PHILOX
        return jax.lax.rng_bit_generator(key, shape, np.uint64, philox)[1]

    draw.def_vmap(lambda _, __, keys: (jax.vmap(lambda key: _written_out(key, shape))(keys), True))
    return draw(key)


def _written_out(key: UInt32[Array, " 4"], shape: tuple[int, ...]) -> UInt64[Array, "..."]:
    """XLA's random words of 64 bits. The key's last two words are the low half of the counter."""
    count, first = math.prod(shape), _joined(key[2], key[3])
    low = first + jnp.arange((count + 1) // 2, dtype=np.uint64)
    high = _joined(key[0], key[1]) + (low < first).astype(np.uint64)
    a, b, c, d = (*_halves(low), *_halves(high))
    for turn in range(10):
        keys = key[:2] + np.uint32(turn) * _KEY_STEPS
        low_a, high_a = _halves(a.astype(np.uint64) * np.uint64(_MULTIPLIERS[0]))
        low_c, high_c = _halves(c.astype(np.uint64) * np.uint64(_MULTIPLIERS[1]))
        a, b, c, d = high_c ^ b ^ keys[0], low_c, high_a ^ d ^ keys[1], low_a
    return jnp.stack([_joined(a, b), _joined(c, d)], axis=1).ravel()[:count].reshape(shape)


def _halves(word: Array) -> tuple[Array, Array]:
    return word.astype(np.uint32), (word >> 32).astype(np.uint32)


def _joined(low: Array, high: Array) -> Array:
    return low.astype(np.uint64) | high.astype(np.uint64) << 32


def _as_for_rbg(derive: Callable[[Array, Any], Array], words: Array, argument: Any) -> Array:
    return jax.random.key_data(derive(jax.random.wrap_key_data(words, impl="rbg"), argument))


PHILOX = define_prng_impl(
    key_shape=(WORDS_IN_A_KEY,),
    seed=lambda seed: jax.random.key_data(jax.random.key(seed, impl="rbg")),
    split=functools.partial(_as_for_rbg, jax.random.split),
    fold_in=functools.partial(_as_for_rbg, jax.random.fold_in),
    random_bits=_bits,
    name="philox",
    tag="philox",
)
