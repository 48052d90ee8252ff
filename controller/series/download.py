"""Fetches a series from its URL. Blocking: the daemon calls it from a thread."""

import re
import time
from base64 import b64encode
from datetime import datetime, timedelta
from http.client import HTTPException
from pathlib import Path
from urllib import request as web
from urllib.error import HTTPError
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from controller.series.model import Steps
from controller.series.reader import parse_series
from controller.series.sources import Source
from controller.site.secret import Secret
from drivers.common.errors import InputError

TIMEOUT_S = 20.0
MAX_BYTES = 10_000_000
_DAYS = {"{yesterday}": -1, "{today}": 0, "{tomorrow}": 1, "{day_after_tomorrow}": 2}
_SECRET = re.compile(r"\{(env|file):([^{}]+)\}")
_TOKEN_LENGTH = 16  # a part of a URL that is this long is taken for a token, whatever its name


def download(source: Source, now_s: float) -> Steps:
    """Fetches and reads a series. Raises InputError, which names only the host, since a URL may hold a token."""
    url, zone = source.spec.url or "", source.site.site.timezone
    host = urlsplit(url).hostname or ""
    url, secrets = _with_secrets(url, source.site.folder)
    for mark, days in _DAYS.items():
        url = url.replace(mark, str(datetime.fromtimestamp(now_s, zone).date() + timedelta(days=days)))
    try:
        content = _get(url)
    except HTTPError as error:
        raise InputError(f"{host} answered with HTTP status {error.code}; check the URL") from None
    except (OSError, HTTPException, ValueError) as error:
        why = error if isinstance(error, OSError) else "a malformed address or reply"
        raise InputError(f"{host} could not be read: {getattr(why, 'reason', why)}") from None
    try:
        return source.steps_of(parse_series(content, host, source.spec, zone))
    except InputError:
        # An error quotes the reply, cut short, and a reply may quote the request. So it is made from a blanked copy.
        for secret in sorted(secrets, key=len, reverse=True):
            content = re.sub(re.escape(secret.encode()), b"***", content, flags=re.IGNORECASE)
    try:
        source.steps_of(parse_series(content, host, source.spec, zone))
    except InputError as error:
        raise error from None
    raise InputError(f"{host}: the reply is not a series; check the URL")


def _with_secrets(url: str, folder: Path) -> tuple[str, set[str]]:
    """Fills in `{env:NAME}` and `{file:PATH}`. Also returns all in the URL that may be a secret."""
    secrets = set()

    def fill(mark: re.Match[str]) -> str:
        place = Secret.model_construct(env=mark[2]) if mark[1] == "env" else Secret(file=folder / mark[2])
        text = quote(place.reveal(), safe="")
        secrets.add(text)
        return text

    url = _SECRET.sub(fill, url)
    parts = urlsplit(url)
    secrets.add(parts.password or parts.username or "")
    for pair in (*parts.query.split("&"), *parts.path.split("/")):
        name, _, value = pair.partition("=") if "=" in pair else ("", "", pair)
        if len(value) >= _TOKEN_LENGTH or re.search("(?i)token|key|secret|pass|auth|sig", name):
            secrets.add(value)
    return url, {*secrets, *map(unquote, secrets)} - {""}


def _request(url: str) -> web.Request:
    """urllib would take `user:password@` for a part of the host's name, and send it to the resolver."""
    parts = urlsplit(url)
    request = web.Request(parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl())
    if parts.username is not None:
        login = b64encode(unquote_to_bytes(f"{parts.username}:{parts.password or ''}")).decode()
        request.add_unredirected_header("Authorization", f"Basic {login}")
    return request


def _get(url: str) -> bytes:
    opener = web.OpenerDirector()  # unlike the default opener it speaks only HTTP(S), also after a redirect
    handlers = (web.ProxyHandler, web.HTTPHandler, web.HTTPSHandler, web.HTTPRedirectHandler)
    for handler in (*handlers, web.HTTPDefaultErrorHandler, web.HTTPErrorProcessor, web.UnknownHandler):
        opener.add_handler(handler())
    opener.addheaders = [("User-Agent", "Gridkeel")]
    deadline_s = time.monotonic() + TIMEOUT_S
    content = bytearray()
    with opener.open(_request(url), timeout=TIMEOUT_S) as response:
        while chunk := response.read1(65536):
            content += chunk
            if len(content) > MAX_BYTES:
                raise OSError(f"the reply is larger than {MAX_BYTES // 10**6} MB")
            if time.monotonic() > deadline_s:  # the socket's own timeout would let a trickle go on for ever
                raise TimeoutError("timed out")
        if response.length:
            raise OSError("the reply was cut short")
    return bytes(content)
