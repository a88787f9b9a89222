"""The times at which a force jumps."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..support.arguments import Scalar
from ..support.special import largest

MOST_JUMPS = 32
_HALVINGS = 52  # They take the spacing of the samples down to the last bit of the time.
_SMALLEST = 1e-9  # A jump below this share of the force is round-off.


def find_jumps(
    sample: Callable[[Array], Array],
    span: tuple[Scalar, Scalar],
    times: Float[Array, " n"],
    signal: Float[Array, "n parts"],
) -> Float[Array, " jumps"]:
    """The `MOST_JUMPS` largest jumps of `sample` in the span, given its values at `times`.

    A change between two samples that is unlike those on either side is followed by bisection. A
    steep but smooth rise then shrinks to nothing. What is no jump is given as the end of the span.
    """
    start, end = span
    first, last = sample(jnp.stack(span))
    times, signal = jnp.hstack([start, times, end]), jnp.vstack([first, signal, last])
    changes = jnp.diff(signal, axis=0)
    padded = jnp.pad(changes, ((1, 1), (0, 0)))
    earlier, later = padded[:-2], padded[2:]
    surprise = jnp.minimum(largest(changes - earlier, axis=1), largest(changes - later, axis=1))
    index = jax.lax.top_k(surprise.astype(jnp.float32), MOST_JUMPS)[1]
    # The smooth part of the force could outweigh a small jump in the first halvings.
    trend = (earlier + later)[index] / 2

    def halved(level: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        ends, values = bracket
        middle = ends.mean(0)
        value, smooth = sample(middle), trend / 2.0 ** (level + 1)
        before, after = value - values[0] - smooth, values[1] - value - smooth
        is_early = largest(before, axis=1) > largest(after, axis=1)
        replaced = jnp.stack([~is_early, is_early])
        return jnp.where(replaced, middle, ends), jnp.where(replaced[..., None], value, values)

    pairs = jnp.stack([index, index + 1])
    ends, values = jax.lax.fori_loop(0, _HALVINGS, halved, (times[pairs], signal[pairs]))
    is_jump = largest(values[1] - values[0], axis=1) > _SMALLEST * largest(signal)
    return jnp.where(is_jump & (ends[0] > start), ends[1], end)
