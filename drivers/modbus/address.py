"""Modbus addresses, as a site file spells them."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal
from urllib.parse import SplitResult, quote, unquote, urlsplit

from drivers.common.endpoint import Endpoint

Framing = Literal["tcp", "rtu"]
Parity = Literal["N", "E", "O"]

_FORMS = {
    "tcp": 'write it as "tcp://HOST:PORT/UNIT", such as "tcp://192.168.1.20:502/1"',
    "rtu+tcp": 'write it as "rtu+tcp://HOST:PORT/UNIT", such as "rtu+tcp://192.168.1.20:4196/1"',
    "rtu": 'write it as "rtu://PATH?baud=BAUD&unit=UNIT", such as "rtu:///dev/ttyUSB0?baud=9600&unit=1"',
}
_ANY_FORM = 'write it as "tcp://HOST:PORT/UNIT", "rtu+tcp://HOST:PORT/UNIT" or "rtu:///dev/ttyUSB0?baud=9600&unit=1"'
_PARITIES: dict[str, Parity] = {"n": "N", "none": "N", "e": "E", "even": "E", "o": "O", "odd": "O"}
_TIMING_RANGES = {"timeout_s": (0.05, 30.0), "pause_s": (0.0, 10.0), "connect_delay_s": (0.0, 30.0)}
_SERIAL_KEYS = ("baud", "parity", "stopbits")


@dataclass(frozen=True, slots=True)
class SerialPort:
    """An RS-485 bus. Modbus RTU always has eight data bits."""

    path: str
    baud: int = 9600
    parity: Parity = "N"
    stopbits: int = 1

    def __str__(self) -> str:
        return self.path

    @property
    def settings(self) -> str:
        return f"{self.baud} 8{self.parity}{self.stopbits}"

    @property
    def character_s(self) -> float:
        """How long one byte is on the wire, with its start bit."""
        parity_bits = 0 if self.parity == "N" else 1
        return (1 + 8 + parity_bits + self.stopbits) / self.baud


@dataclass(frozen=True, slots=True)
class Address:
    """Where a Modbus device is, and how to time its requests. A unit or a time that is None is left to the profile."""

    protocol: ClassVar[str] = "modbus"

    endpoint: Endpoint | SerialPort
    unit: int | None
    framing: Framing = "tcp"
    timeout_s: float | None = None
    pause_s: float | None = None
    connect_delay_s: float | None = None

    def __post_init__(self) -> None:
        if isinstance(self.endpoint, SerialPort):
            object.__setattr__(self, "framing", "rtu")

    def __str__(self) -> str:
        place = self.endpoint
        query = []
        if isinstance(place, SerialPort):
            url = f"rtu://{quote(place.path, safe='/:+,=@')}"
            query.append(f"baud={place.baud}")
            if place.parity != "N":
                query.append(f"parity={place.parity}")
            if place.stopbits != 1:
                query.append(f"stopbits={place.stopbits}")
            if self.unit is not None:
                query.append(f"unit={self.unit}")
        else:
            scheme = "rtu+tcp" if self.framing == "rtu" else "tcp"
            url = f"{scheme}://{place}" if self.unit is None else f"{scheme}://{place}/{self.unit}"
        query += [f"{key}={value:.15g}" for key in _TIMING_RANGES if (value := getattr(self, key)) is not None]
        return f"{url}?{'&'.join(query)}" if query else url

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Raises ValueError with advice for the user."""
        form = _FORMS.get(url.strip().partition(":")[0].lower(), _ANY_FORM)
        try:
            parts = urlsplit(url.strip())
            place = _place(parts)
        except ValueError:
            place = None
        if place is None:
            raise ValueError(f'"{url}" is not a Modbus address; {form}')
        settings = _settings(parts.query, is_serial=isinstance(place, SerialPort))
        framing: Framing = "tcp" if parts.scheme == "tcp" else "rtu"
        unit = settings.get("unit")
        if isinstance(place, SerialPort):
            place = _serial_port(place.path, settings)
        elif in_path := parts.path.strip("/"):
            if unit is not None:
                raise ValueError(f'"{url}" gives the unit id twice; {form}')
            unit = in_path
        # On a bus, 0 is the broadcast address: every unit would act on a write, and none would answer.
        minimum = 0 if framing == "tcp" else 1
        if unit is not None and not (unit.isdecimal() and minimum <= float(unit) <= 255):
            raise ValueError(f'the unit id "{unit}" must be a number from {minimum} to 255; {form}')
        timing = {key: _seconds(key, settings[key]) for key in _TIMING_RANGES if key in settings}
        return cls(place, None if unit is None else int(unit), framing, **timing)


def _place(parts: SplitResult) -> Endpoint | SerialPort | None:
    if parts.scheme == "rtu":
        path = unquote(parts.path)
        is_absolute = not parts.netloc and path.startswith("/") and path != "/"
        return SerialPort(path) if is_absolute and "\0" not in path else None
    if parts.scheme in _FORMS and parts.hostname and parts.port != 0:
        return Endpoint(parts.hostname, parts.port or 502)
    return None


def _settings(query: str, is_serial: bool) -> dict[str, str]:
    known = (*(_SERIAL_KEYS if is_serial else ()), "unit", *_TIMING_RANGES)
    settings: dict[str, str] = {}
    for pair in filter(None, query.split("&")):
        key, _, value = pair.partition("=")
        if key in _SERIAL_KEYS and not is_serial:
            raise ValueError(f'"{key}" belongs to a serial port; take it out, and set it in the gateway itself')
        if key not in known:
            raise ValueError(f'"{key}" is not a setting of this Modbus address; use {", ".join(known)}')
        if key in settings:
            raise ValueError(f'"{key}" stands twice in the address; take one out')
        settings[key] = value
    return settings


def _serial_port(path: str, settings: dict[str, str]) -> SerialPort:
    baud = settings.get("baud", "9600")
    parity = settings.get("parity", "N")
    stopbits = settings.get("stopbits", "1")
    if not (baud.isdecimal() and 300 <= float(baud) <= 4_000_000):
        raise ValueError(f'baud "{baud}" must be a whole number from 300 to 4000000, such as 9600 or 19200')
    if parity.lower() not in _PARITIES:
        raise ValueError(f'parity "{parity}" must be N (none), E (even) or O (odd)')
    if stopbits not in ("1", "2"):
        raise ValueError(f'stopbits "{stopbits}" must be 1 or 2')
    return SerialPort(path, int(baud), _PARITIES[parity.lower()], int(stopbits))


def _seconds(key: str, text: str) -> float:
    minimum, maximum = _TIMING_RANGES[key]
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not minimum <= value <= maximum:
        raise ValueError(f'{key} "{text}" must be a number of seconds from {minimum:g} to {maximum:g}')
    return value
