"""Fetches a series from its URL. Blocking: the daemon calls it from a thread."""

import time
from datetime import datetime, timedelta
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.parse import urlsplit
from urllib.request import (
    HTTPDefaultErrorHandler,
    HTTPErrorProcessor,
    HTTPHandler,
    HTTPRedirectHandler,
    HTTPSHandler,
    OpenerDirector,
    ProxyHandler,
    UnknownHandler,
)

from controller.series.model import Steps
from controller.series.reader import parse_series
from controller.series.sources import Source
from drivers.errors import InputError

TIMEOUT_S = 20.0
MAX_BYTES = 10_000_000
_DAYS = {"{yesterday}": -1, "{today}": 0, "{tomorrow}": 1, "{day_after_tomorrow}": 2}


def download(source: Source, now_s: float) -> Steps:
    """Raises InputError. Its message names the host alone, since a URL may hold a token."""
    url, zone = source.spec.url or "", source.site.site.timezone
    host = urlsplit(url).hostname or ""
    for mark, days in _DAYS.items():
        url = url.replace(mark, str(datetime.fromtimestamp(now_s, zone).date() + timedelta(days=days)))
    try:
        content = _get(url)
    except HTTPError as error:
        raise InputError(f"{host} answered with HTTP status {error.code}; check the URL") from None
    except (OSError, HTTPException, ValueError) as error:
        why = error if isinstance(error, OSError) else "a malformed address or reply"
        raise InputError(f"{host} could not be read: {getattr(why, 'reason', why)}") from None
    return source.steps_of(parse_series(content, host, source.spec, zone))


def _get(url: str) -> bytes:
    opener = OpenerDirector()  # with HTTP alone, also behind a redirect
    for handler in (
        ProxyHandler,
        HTTPHandler,
        HTTPSHandler,
        HTTPRedirectHandler,
        HTTPDefaultErrorHandler,
        HTTPErrorProcessor,
        UnknownHandler,
    ):
        opener.add_handler(handler())
    opener.addheaders = [("User-Agent", "Gridkeel")]
    deadline_s, content = time.monotonic() + TIMEOUT_S, bytearray()
    with opener.open(url, timeout=TIMEOUT_S) as response:
        while chunk := response.read1(65536):
            content += chunk
            if len(content) > MAX_BYTES:
                raise OSError(f"the reply is larger than {MAX_BYTES // 10**6} MB")
            if time.monotonic() > deadline_s:  # the socket's own timeout would let a trickle go on for ever
                raise TimeoutError("timed out")
        if response.length:
            raise OSError("the reply was cut short")
    return bytes(content)
