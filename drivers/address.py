"""Modbus addresses, as a site file spells them."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

_FORM = 'write it as "tcp://HOST:PORT/UNIT", such as "tcp://192.168.1.20:502/1"'


@dataclass(frozen=True, slots=True)
class Endpoint:
    """Something that takes one connection. Several units may stand behind it."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


@dataclass(frozen=True, slots=True)
class Address:
    endpoint: Endpoint
    unit: int | None
    """None leaves it to the profile."""

    @classmethod
    def parse(cls, url: str) -> "Address":
        """Raises ValueError with the mend."""
        try:
            parts = urlsplit(url.strip())
            host, port = parts.hostname, parts.port
        except ValueError:
            raise ValueError(f'"{url}" is not a Modbus address; {_FORM}') from None
        if parts.scheme in ("rtu", "rtu+tcp"):
            raise ValueError(f"this version speaks Modbus TCP only; use a TCP gateway and {_FORM}")
        if parts.scheme != "tcp" or not host or port == 0 or parts.query:
            raise ValueError(f'"{url}" is not a Modbus address; {_FORM}')
        unit = parts.path.strip("/")
        if unit and not (unit.isdecimal() and int(unit) <= 255):
            raise ValueError(f'the unit id "{unit}" must be a number from 0 to 255; {_FORM}')
        return cls(Endpoint(host, port or 502), int(unit) if unit else None)
