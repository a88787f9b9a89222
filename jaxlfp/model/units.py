"""The names of a problem's units, which label axes and files, and into which data are converted."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..support.arguments import brief
from ..support.quantities import split_origin


@dataclasses.dataclass(frozen=True)
class Units:
    """The name of each quantity's unit, or "" if it has none."""

    x: str = ""
    t: str = ""
    v: str = ""
    density: str = ""

    @staticmethod
    def named(names: Any) -> "Units":
        """The units from a mapping such as {"x": "m", "t": "s"}. By default v has the unit x/t."""
        if names is None or isinstance(names, Units):
            return names or Units()
        known = [field.name for field in dataclasses.fields(Units)]
        if not (
            isinstance(names, Mapping)
            and all(key in known and isinstance(name, str) for key, name in names.items())
        ):
            raise TypeError(
                f"units = {brief(names)}, but it must give names to some of {', '.join(known)}, "
                'as in {"x": "m", "t": "s"}.'
            )
        length, time = names.get("x"), split_origin(names.get("t", ""))[0]
        speed = {"v": f"{length}/{time}"} if length and time else {}
        return Units(**(speed | dict(names)))

    def attributes(self, quantity: str) -> dict[str, str]:
        """The NetCDF attributes with this quantity's unit, or {} if it has none."""
        name = getattr(self, quantity, "")
        return {"units": name} if name else {}
