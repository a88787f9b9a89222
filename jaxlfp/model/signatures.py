"""Checks on the arguments of a user's function, whose names can show that they are mixed up."""

import inspect
from collections.abc import Callable
from typing import Any

_MEANINGS = {
    **dict.fromkeys(["t", "time"], "t"),
    **dict.fromkeys(["x", "pos", "position"], "x"),
    **dict.fromkeys(["v", "vel", "velocity"], "v"),
}
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)


def check_arguments(name: str, function: Any, *passed: str) -> None:
    """Refuse a function that cannot take the variables `passed`, or that names others.

    A value that is not callable, or has no signature, is accepted.
    """
    if (signature := _signature(function)) is None:
        return
    call = f"{name} is read as a function of ({', '.join(passed)})"
    own = _positional(signature)
    written = f"but its arguments are ({', '.join(p.name for p in own)})."
    expects_time = "t" not in passed and any(_meaning(p) == "t" for p in own)
    advice = " Of all the terms, only the force can depend on t." if expects_time else ""
    if not _takes(function, len(passed)):
        raise TypeError(f"{call}, {written}{advice}")
    if str(getattr(function, "__module__", "")).partition(".")[0] in ("jax", "numpy", "scipy"):
        return  # Their functions name any argument x.
    for parameter, variable in zip(own, passed, strict=False):
        # A further argument with a default, as in `lambda x, width=1.0`, is no variable.
        is_an_option = parameter is not own[0] and parameter.default is not parameter.empty
        if (_meaning(parameter) or ("an option" if is_an_option else variable)) != variable:
            raise TypeError(
                f"{call}, {written} So {parameter.name} would get the values of {variable}."
                f"{advice} Correct the arguments or, if that is what you mean, rename them."
            )


def _takes(function: Callable[..., Any], count: int) -> bool:
    """Whether a function can be called with `count` arguments. True if it has no signature."""
    try:
        inspect.signature(function, follow_wrapped=False).bind(*range(count))
    except TypeError:
        return False
    except ValueError:
        pass
    return True


def is_of_v_alone(function: Callable[..., Any]) -> bool:
    """Whether an `Inflow`'s function takes v alone, and not (x, v)."""
    if (signature := _signature(function)) is None:
        return False
    own = _positional(signature)
    required = [p for p in own if p.default is p.empty]
    has_options = len(own) > 1 and len(required) == 1 and _meaning(own[1]) != "v"
    has_varargs = any(p.kind is p.VAR_POSITIONAL for p in signature.parameters.values())
    return has_options or (len(own) < 2 and not has_varargs)


def _signature(function: Any) -> inspect.Signature | None:
    try:
        return inspect.signature(function) if callable(function) else None
    except (TypeError, ValueError):
        return None


def _positional(signature: inspect.Signature) -> list[inspect.Parameter]:
    return [p for p in signature.parameters.values() if p.kind in _POSITIONAL]


def _meaning(parameter: inspect.Parameter) -> str | None:
    return _MEANINGS.get(parameter.name.strip("_"))
