"""The `[web]` table."""

import re
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, PlainValidator, model_validator

from controller.site.secret import Secret
from drivers.common.endpoint import Endpoint
from drivers.common.tomlfile import Table, key_error

_HOST = re.compile(r"[a-z0-9_]([a-z0-9_.-]{0,251}[a-z0-9])?")


def _listen(value: Any) -> Endpoint:
    form = 'write it as "HOST:PORT", such as "127.0.0.1:8080" or "[::1]:8080"'
    text = str(value).strip().removeprefix("http://").removesuffix("/")
    try:
        parts = urlsplit(f"//{text}")
        host, port = parts.hostname, parts.port
    except ValueError:
        raise ValueError(form) from None
    if not host or not port or parts.netloc != text or "@" in text or not (":" in host or _HOST.fullmatch(host)):
        raise ValueError(form)
    return Endpoint(host, port)


def _host(text: str) -> str:
    if not _HOST.fullmatch(name := text.lower().removesuffix(".")):
        raise ValueError('write a name without a scheme, port or wildcard, such as "gateway.local"')
    return name


class WebTable(Table):
    """Where the dashboard listens, and who may use it."""

    listen: Annotated[Endpoint, PlainValidator(_listen, json_schema_input_type=str)] = Field(
        default="127.0.0.1:8080", validate_default=True
    )
    username: Annotated[str, Field(pattern=r"^[^:\x00-\x1f]{1,64}$")] = "gridkeel"
    password: Secret | None = None
    hosts: list[Annotated[str, AfterValidator(_host)]] = Field(default_factory=list)
    """Names under which browsers reach it. Any other name could be a stranger's, pointed at this address."""

    @model_validator(mode="after")
    def _is_not_open_to_all(self) -> Self:
        if self.password is None and not self.listen.is_loopback:
            advice = 'add password = { file = "PATH" } under [web], or listen on 127.0.0.1'
            raise key_error("listen", f"{self.listen} is beyond loopback, which needs credentials; {advice}")
        return self
