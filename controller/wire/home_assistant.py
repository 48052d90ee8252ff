"""The site as Home Assistant's entities. They read the ordinary topics, so no state is published twice."""

import hashlib
import json
import re
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from typing import Literal, NamedTuple, get_args

from controller.site.home_assistant import HomeAssistantTable
from controller.site.model import Site
from controller.wire import owner
from controller.wire.outbound import Document, StatusDocument

_EXPIRES_S = 60  # telemetry comes at least every 10 s


class Availability(Document):
    """The topic from which Home Assistant tells whether an entity is available."""

    topic: str
    value_template: str


class EntityDevice(Document):
    """The gateway, as the Home Assistant device to which all its entities belong."""

    identifiers: list[str]
    name: str
    manufacturer: str = "Gridkeel"
    model: str = "Gateway"
    sw_version: str


class Origin(Document):
    """The program that publishes a discovery message."""

    name: str
    sw_version: str


class Entity(Document):
    """A discovery message for one sensor, switch or button, with Home Assistant's own keys."""

    name: str
    unique_id: str
    device: EntityDevice
    origin: Origin
    availability: list[Availability] | None = None
    qos: int | None = None
    entity_category: Literal["diagnostic"] | None = None
    icon: str | None = None
    state_topic: str | None = None
    value_template: str | None = None
    expire_after: int | None = None
    device_class: str | None = None
    state_class: Literal["measurement", "total_increasing"] | None = None
    unit_of_measurement: str | None = None
    suggested_display_precision: int | None = None
    options: list[str] | None = None
    json_attributes_topic: str | None = None
    json_attributes_template: str | None = None
    command_topic: str | None = None
    payload_press: str | None = None
    payload_on: str | None = None
    payload_off: str | None = None
    state_on: str | None = None
    state_off: str | None = None


class _Quantity(NamedTuple):
    device_class: str
    unit: str
    digits: int
    state_class: str = "measurement"
    scale: int = 1


_POWER, _FREQUENCY = _Quantity("power", "kW", 2), _Quantity("frequency", "Hz", 2)
_SOC, _TEMPERATURE = _Quantity("battery", "%", 0, scale=100), _Quantity("temperature", "°C", 1)
_CHARGED = _Quantity("energy", "kWh", 1, "total_increasing")  # each charging session starts again from 0
_SITE_SENSORS = {
    "grid_kw": ("Grid power", _POWER),
    "baseline_kw": ("Baseline", _POWER),
    "ordered_kw": ("Ordered power", _POWER),
    "delivered_kw": ("Delivered power", _POWER),
    "reserve_up_kw": ("Reserve up", _POWER),
    "reserve_down_kw": ("Reserve down", _POWER),
    "frequency_hz": ("Grid frequency", _FREQUENCY),
}
_DEVICE_SENSORS = {
    "soc": ("state of charge", _SOC),
    "temperature_c": ("temperature", _TEMPERATURE),
    "charged_kwh": ("energy charged", _CHARGED),
}
_EntityKeys = tuple[str, str, Mapping[str, object]]
"""The component, an id within the site, and the entity's own keys."""


def safe_id(name: str) -> str:
    """An id of letters, digits and hyphens. Any other name gets a digest after an underscore, so no two collide."""
    plain = re.sub(r"[^a-zA-Z0-9-]", "-", name)
    return name if plain == name else f"{plain}_{hashlib.sha256(name.encode()).hexdigest()[:12]}"


def entities(site: Site, table: HomeAssistantTable) -> dict[str, Entity]:
    """The site's discovery messages, by their topic."""
    site_id, release = site.site.id, version("gridkeel")
    node, prefix = f"gridkeel_{safe_id(site_id)}", f"gridkeel/{site_id}/"
    # The site's own id where Home Assistant allows it, so that one access rule on the user's name covers the topics.
    level = site_id if re.fullmatch(r"[a-zA-Z0-9_-]+", site_id) else safe_id(site_id)
    is_up = "{{ 'offline' if value_json.state == 'offline' else 'online' }}"
    shared = {
        "device": EntityDevice(identifiers=[node], name=f"Gridkeel {site_id}", sw_version=release),
        "origin": Origin(name="Gridkeel", sw_version=release),
        "availability": [Availability(topic=prefix + "status", value_template=is_up)],
    }
    parts = list(_site_entities(prefix))
    for name in site.devices:
        parts += _device_entities(site, name, prefix, table.boost_minutes)
    return {
        f"{table.discovery_prefix}/{component}/{level}/gridkeel_{id}/config": Entity.model_validate(
            {**shared, "unique_id": f"{node}__{id}", **keys}
        )
        for component, id, keys in parts
    }


def _site_entities(prefix: str) -> Iterator[_EntityKeys]:
    for field, (name, quantity) in _SITE_SENSORS.items():
        yield "sensor", field, _measured(name, prefix, f"value_json.get('{field}')", quantity)
    state = {
        "name": "Status",
        "availability": None,  # so that it can say "offline"
        "state_topic": prefix + "status",
        "value_template": "{{ value_json.state }}",
        "device_class": "enum",
        "options": list(get_args(StatusDocument.model_fields["state"].annotation)),
    }
    yield "sensor", "status", state
    # A state holds 255 characters at the most, so the words are attributes.
    words = "{{ {'problems': value_json.get('problems', []), 'notices': value_json.get('notices', [])} | tojson }}"
    problems = {
        "name": "Problems",
        "icon": "mdi:alert-circle-outline",
        "state_topic": prefix + "status",
        "value_template": "{{ value_json.problems | length if 'problems' in value_json else None }}",
        "state_class": "measurement",
        "json_attributes_topic": prefix + "status",
        "json_attributes_template": words,
    }
    yield "sensor", "problems", problems
    pause = {
        "name": "Pause reserves",
        "icon": "mdi:pause",
        "qos": 1,
        "command_topic": prefix + owner.PAUSE,
        "payload_on": json.dumps({"paused": True}),
        "payload_off": json.dumps({"paused": False}),
        "state_topic": prefix + owner.STATE,
        "value_template": "{{ 'ON' if value_json.paused else 'OFF' }}",
        "state_on": "ON",
        "state_off": "OFF",
    }
    yield "switch", "pause", pause


def _device_entities(site: Site, name: str, prefix: str, boost_minutes: float) -> Iterator[_EntityKeys]:
    spec = site.devices[name]
    id, quoted = f"device_{safe_id(name)}", json.dumps(name, ensure_ascii=False)

    def value(field: str) -> str:
        # Not `.get(name)` or `.name`: a device may be called "items".
        return f"(value_json.devices[{quoted}].get('{field}') if {quoted} in value_json.devices else None)"

    fields = {"power_kw": ("power", _POWER)}
    fields |= {field: _DEVICE_SENSORS[field] for field in spec.reported if field in _DEVICE_SENSORS}
    if "plugged" in spec.reported:
        yield "binary_sensor", f"{id}_plugged", _flag(f"{name} plug", prefix, value("plugged"), "plug")
    for field, (words, quantity) in fields.items():
        yield "sensor", f"{id}_{field}", _measured(f"{name} {words}", prefix, value(field), quantity)
    if "summary" in spec.reported:
        yield "sensor", f"{id}_summary", _from_telemetry(f"{name} state", prefix, value("summary"), "v", None)
    connection = _flag(f"{name} connection", prefix, value("ok"), "connectivity")
    yield "binary_sensor", f"{id}_ok", {**connection, "entity_category": "diagnostic"}
    if spec.kind == "water_heater":
        for key, words, icon, minutes in (
            ("boost", "boost", "mdi:water-boiler", boost_minutes),
            ("end_boost", "end boost", "mdi:water-boiler-off", 0),
        ):
            press = json.dumps({"device": name, "minutes": minutes})
            keys = {"icon": icon, "qos": 1, "command_topic": prefix + owner.BOOST, "payload_press": press}
            yield "button", f"{id}_{key}", {"name": f"{name} {words}", **keys}
        boosted = {
            "name": f"{name} boosting",
            "device_class": "running",
            "state_topic": prefix + owner.STATE,
            "value_template": f"{{{{ 'ON' if {quoted} in value_json.boosts else 'OFF' }}}}",
        }
        yield "binary_sensor", f"{id}_boosting", boosted


def _from_telemetry(name: str, prefix: str, value: str, shown: str, device_class: str | None) -> dict[str, object]:
    """An entity that reads telemetry. An unknown value must show as "None", or Home Assistant keeps the last one."""
    return {
        "name": name,
        "state_topic": prefix + "telemetry",
        "value_template": f"{{% set v = {value} %}}{{{{ None if v is none else {shown} }}}}",
        "expire_after": _EXPIRES_S,
        "device_class": device_class,
    }


def _measured(name: str, prefix: str, value: str, quantity: _Quantity) -> dict[str, object]:
    scaled = "v" if quantity.scale == 1 else f"(v * {quantity.scale})"
    return _from_telemetry(name, prefix, value, f"{scaled} | round({quantity.digits + 1})", quantity.device_class) | {
        "state_class": quantity.state_class,
        "unit_of_measurement": quantity.unit,
        "suggested_display_precision": quantity.digits,
    }


def _flag(name: str, prefix: str, value: str, device_class: str) -> dict[str, object]:
    return _from_telemetry(name, prefix, value, "('ON' if v else 'OFF')", device_class)
