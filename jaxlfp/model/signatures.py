"""Mix-ups in the arguments of a user's function, which its own names for them give away."""

import inspect
from collections.abc import Callable
from typing import Any

from ..support.checks import warn

_MEANINGS = {
    **dict.fromkeys(["t", "time"], "t"),
    **dict.fromkeys(["x", "pos", "position"], "x"),
    **dict.fromkeys(["v", "vel", "velocity"], "v"),
}
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def check_arguments(name: str, function: Any, *passed: str) -> None:
    """Refuse a function that cannot take these variables, and warn if it expects others.

    Anything that is no function, or does not say what it takes, passes.
    """
    if (signature := _signature(function)) is None:
        return
    call = f"{name} is read as a function of ({', '.join(passed)})"
    constant = " Of all the terms, only the force can depend on t." * ("t" not in passed)
    own = [p for p in signature.parameters.values() if p.kind in _POSITIONAL]
    written = f"but its arguments are ({', '.join(p.name for p in own)})."
    advice = constant * any(_meaning(p) == "t" for p in own)
    if not _takes(function, len(passed)):
        raise TypeError(f"{call}, {written}{advice}")
    if str(getattr(function, "__module__", "")).partition(".")[0] in ("jax", "numpy", "scipy"):
        return  # These call any variable x.
    for parameter, variable in zip(own, passed, strict=False):
        # A further argument with a default, as in `lambda x, width=1.0`, is no variable.
        is_an_option = parameter is not own[0] and parameter.default is not parameter.empty
        if (_meaning(parameter) or ("an option" if is_an_option else variable)) != variable:
            warn(
                f"{call}, {written} So {parameter.name} gets the values of {variable}.{advice} "
                "Correct the function or, if that is meant, the names.",
                UserWarning,
            )
            return


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with so many arguments, as far as it says."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def is_of_v_alone(function: Callable[..., Any]) -> bool:
    """Whether a function that may be one of (x, v) or of v is the second kind."""
    if (signature := _signature(function)) is None:
        return False
    own = [p for p in signature.parameters.values() if p.kind in _POSITIONAL]
    required = [p for p in own if p.default is p.empty]
    has_options = len(own) > 1 and len(required) == 1 and _meaning(own[1]) != "v"
    is_open = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
    return has_options or (len(own) < 2 and not is_open)


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function) if callable(function) else None
    except (TypeError, ValueError):
        return None


def _meaning(parameter: inspect.Parameter) -> str | None:
    return _MEANINGS.get(parameter.name.strip("_"))
