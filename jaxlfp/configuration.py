"""`configure`: the settings of JAX that suit jaxlfp."""

import jax

from .support import arguments
from .support.cache import keep_programs


def configure(cache: bool = True) -> None:
    """Turn on float64, and keep compiled programs on disk. Call it once, before making any array.

    Both are settings of JAX, and hold for the rest of the process. Importing jaxlfp changes none.

    Args:
        cache: keep every program that JAX compiles in the command line's cache, so that a new
            process need not compile it again. A folder that you have given JAX is left as it is.
    """
    keep_programs(arguments.flag("cache", cache))
    jax.config.update("jax_enable_x64", True)
