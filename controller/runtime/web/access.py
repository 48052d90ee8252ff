"""Who may ask what. docs/owners/dashboard.md gives the rules."""

import base64
import hashlib
import hmac
import ipaddress
import re
import time
from collections import OrderedDict
from dataclasses import dataclass

from aiohttp import web

from controller.site.web import WebTable

_EMPTY = "'sha256-47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU='"  # plotly adds an empty <style>, and fills it by script
HEADERS = {
    "Content-Security-Policy": f"default-src 'none'; script-src 'self'; style-src 'self' {_EMPTY}; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Opener-Policy": "same-origin",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "Server": "gridkeel",
    "X-Content-Type-Options": "nosniff",
    "X-Frame-Options": "DENY",
}
_AUTHORITY = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9_.-]+))(?::\d{1,5})?")
_MAX_GUESSES, _GUESSES_S = 10, 60.0  # wrong passwords from one address, within this time
_MAX_ADDRESSES = 256


@dataclass
class Refusal(Exception):
    """Ends a request with an HTTP status, and a reason for the user."""

    status: int
    reason: str


class Access:
    """Checks each request's host name, origin and password."""

    def __init__(self, table: WebTable, password: str | None) -> None:
        self._names = {"localhost", table.listen.host, *table.hosts}
        self._is_local = table.listen.is_loopback
        self._digest = None if password is None else _digest(f"{table.username}:{password}".encode())
        self._guesses: OrderedDict[str | None, tuple[float, int]] = OrderedDict()

    def check_source(self, request: web.Request) -> None:
        """Raises Refusal for what another site's page made a browser send."""
        host = request.headers.get("Host", "").lower()
        if not self._is_ours(host):
            raise Refusal(403, "this host name is not known; use the address, or add the name to web.hosts")
        origin, site = request.headers.get("Origin"), request.headers.get("Sec-Fetch-Site", "none")
        has_other_origin = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
        is_foreign = has_other_origin or site not in ("same-origin", "none")
        is_link = request.method in ("GET", "HEAD") and request.path == "/"
        if is_foreign and not is_link:
            raise Refusal(403, "requests from other sites are refused")

    def _is_ours(self, authority: str) -> bool:
        if not (match := _AUTHORITY.fullmatch(authority)):
            return False
        name = (match[1] or match[2]).removesuffix(".")
        try:  # DNS rebinding needs a name, so an address is safe
            return name in self._names or ipaddress.ip_address(name).is_loopback or not self._is_local
        except ValueError:
            return False

    def is_signed_in(self, request: web.Request) -> bool:
        """Raises Refusal after too many wrong passwords from one address."""
        if self._digest is None:
            return True
        if (header := request.headers.get("Authorization")) is None:
            return False
        now_s = time.monotonic()
        since_s, count = self._guesses.get(request.remote, (now_s, 0))
        if now_s - since_s > _GUESSES_S:
            since_s, count = now_s, 0
        if count >= _MAX_GUESSES:
            raise Refusal(429, "too many wrong passwords; wait a minute")
        if hmac.compare_digest(_digest(_credentials(header)), self._digest):
            return True
        self._guesses[request.remote] = since_s, count + 1
        if len(self._guesses) > _MAX_ADDRESSES:
            self._guesses.popitem(last=False)
        return False


def _credentials(header: str) -> bytes:
    scheme, _, token = header.partition(" ")
    try:
        return base64.b64decode(token.strip(), validate=True) if scheme.lower() == "basic" else b""
    except ValueError:
        return b""


def _digest(credentials: bytes) -> bytes:
    """Of one length, so that the comparison does not even tell how long the password is."""
    return hashlib.sha256(credentials).digest()
