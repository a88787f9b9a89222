"""How a module that holds numbers is printed."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from .tracing import is_traced

_MOST_NUMBERS = 6


def with_values(module: Any) -> str:
    """The repr of equinox, but with the values of small arrays in place of their shapes."""

    def shown(leaf: Any) -> Any:
        is_small = eqx.is_array(leaf) and leaf.size <= _MOST_NUMBERS and not is_traced(leaf)
        return np.asarray(leaf).tolist() if is_small else leaf

    return eqx.tree_pformat(jax.tree.map(shown, module))
