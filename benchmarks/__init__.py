"""Speed, memory and accuracy measurements. Run them from the project's root with `python -m`."""

import jax

jax.config.update("jax_enable_x64", True)
