"""Brings the JSON documents in a journal's rows up to date. schema.py does the same for its tables."""

import json
from collections.abc import Callable, Mapping, Sequence

_LEVEL_FIELDS = ("soc", "temperature_c", "charged_kwh", "available_kw")
_RENAMED_IN_2 = {
    "stay": "session",
    "wish": "request",
    "most_charge_kw": "max_charge_kw",
    "most_discharge_kw": "max_discharge_kw",
}
FIELDS_OF_ANY_KIND = frozenset(
    (*_LEVEL_FIELDS, "setpoint_c", "session", "car", "cycles", "max_charge_kw", "max_discharge_kw", "is_power_assumed")
)
"""What a state that was upgraded from version 1 has, whatever its kind."""


def _state_by_kind(_device: str, document: str) -> str:
    """Version 1 has one `level` for every kind, and does not name the kind. So it is given under each kind's name."""
    state = json.loads(document, object_pairs_hook=lambda pairs: {_RENAMED_IN_2.get(k, k): v for k, v in pairs})
    levels = dict.fromkeys(_LEVEL_FIELDS, state.pop("level", 0.0))
    return json.dumps(state | levels)


UPGRADES: Mapping[str, Sequence[Callable[[str, str], str]]] = {
    "states": (_state_by_kind,),
    "contracts": (),
    "notes": (),
}
"""By table: entry n takes a row's key and document from version n + 1 to n + 2. Add one to rename a stored field."""
