"""`configure`: the settings of JAX that suit jaxlfp."""

import importlib.util
import os
import sys

_LOG_LEVEL, _JAX_DEFAULT, _FATAL = "TF_CPP_MIN_LOG_LEVEL", 1, 3


def configure(cache: bool = True) -> None:
    """Turn on float64, and keep compiled programs on disk. Call it once, before making any array.

    Both are settings of JAX, and hold for the rest of the process. Importing jaxlfp sets neither.

    Args:
        cache: keep every program that JAX compiles on disk, so that a new process need not compile
            it again. The folder, which the command line uses too, is $JAXLFP_CACHE_DIR or else
            `jaxlfp` in your cache folder. If you have already given JAX a folder, that is kept.
    """
    if cache is True and not _may_use_an_accelerator():
        _silence_xla()
    import jax

    from .support import arguments
    from .support.cache import keep_programs

    keep_programs(arguments.flag("cache", cache))
    jax.config.update("jax_enable_x64", True)
    if (platforms := jax.config.values["jax_platforms"]) and "cpu" not in platforms.split(","):
        # Errors and warnings leave a compiled program through a CPU device.
        jax.config.update("jax_platforms", f"{platforms},cpu")


def _may_use_an_accelerator() -> bool:
    """Whether JAX has a plugin for one, and may use it. XLA's log is then the record of faults."""
    has_a_plugin = any(map(importlib.util.find_spec, ("jax_plugins", "libtpu")))
    return has_a_plugin and os.environ.get("JAX_PLATFORMS") != "cpu"


def _silence_xla() -> None:
    """Let XLA log only fatal errors, unless the user has chosen a level.

    On some processors it logs a false alarm for every program that it reads from the cache
    (jax-ml/jax#38445).
    """
    if "jax" not in sys.modules:
        os.environ.setdefault(_LOG_LEVEL, str(_FATAL))
    elif os.environ.get(_LOG_LEVEL) == str(_JAX_DEFAULT):
        from jaxlib import utils

        # XLA has read the variable already. JAX's own option would silence its Python logs too.
        if hasattr(utils, "absl_set_min_log_level"):
            utils.absl_set_min_log_level(_FATAL)
