"""`configure`: the settings of JAX that suit jaxlfp."""

import os
import sys


def configure(cache: bool = True) -> None:
    """Turn on float64, and keep compiled programs on disk. Call it once, before making any array.

    Both are settings of JAX, and hold for the rest of the process. Importing jaxlfp changes none.

    Args:
        cache: keep every program that JAX compiles in the command line's cache, so that a new
            process need not compile it again. A folder that you have given JAX is left as it is.
    """
    if cache is True and "jax" not in sys.modules:
        # On some processors XLA logs a false alarm for every program that it reads from the cache
        # (jax-ml/jax#38445). Its level of logging can be set only before it loads.
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    from .support import arguments
    from .support.cache import keep_programs

    keep_programs(arguments.flag("cache", cache))
    jax.config.update("jax_enable_x64", True)
