"""`configure`: the settings of JAX that suit jaxlfp."""

import os
import sys


def configure(cache: bool = True) -> None:
    """Turn on float64, and keep compiled programs on disk. Call it once, before making any array.

    Both are settings of JAX, and hold for the rest of the process. Importing jaxlfp sets neither.

    Args:
        cache: keep every program that JAX compiles on disk, so that a new process need not compile
            it again. The folder, which the command line uses too, is $JAXLFP_CACHE_DIR or else
            `jaxlfp` in your cache folder. If you have already given JAX a folder, that is kept.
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
