"""The `[mqtt]` table: where the broker is, and who logs in how. docs/installers/installing.md explains it."""

from dataclasses import dataclass, replace
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import Field, PlainValidator, model_validator

from controller.site.secret import Secret
from drivers.common.endpoint import Endpoint
from drivers.common.tomlfile import RelativePath, Table, key_error


class LoginTable(Table):
    """The credentials and certificates with which a client logs in to an MQTT broker."""

    ca_file: RelativePath | None = None
    """The only authority that the broker's certificate may come from. Left out, the system's are trusted."""
    username: Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,256}$")] | None = None
    password: Secret | None = None
    cert_file: RelativePath | None = None
    key_file: RelativePath | None = None
    """Left out, the key is in `cert_file`."""
    key_password: Secret | None = None

    @model_validator(mode="after")
    def _is_whole(self) -> Self:
        if self.password and not self.username:
            raise key_error("username", "is missing, and a password needs it; add it")
        if (self.key_file or self.key_password) and not self.cert_file:
            raise key_error("cert_file", "is missing, and a key needs its certificate; add it")
        return self


@dataclass(frozen=True, slots=True)
class BrokerUrl:
    """A broker's address, with the login to use there."""

    scheme: str
    endpoint: Endpoint
    login: LoginTable | None = None
    table: str = "mqtt"
    """Where `login` stands in the site file."""

    @property
    def has_login(self) -> bool:
        return self.login is not None and (self.login.username or self.login.cert_file) is not None


def _broker_url(value: Any) -> BrokerUrl:
    form = 'write it as "mqtt://HOST:PORT", "mqtts://HOST:PORT" or "embedded://127.0.0.1:PORT"'
    if "@" in str(value):  # not left to urlsplit, which takes part of a password with a slash for the host
        raise ValueError('credentials do not belong in the URL; use username, and password = { file = "PATH" }')
    try:
        parts = urlsplit(str(value).strip())
        host, port = parts.hostname, parts.port
    except ValueError:
        raise ValueError(form) from None
    if parts.scheme == "embedded":
        host = host or "127.0.0.1"
    if parts.scheme not in ("mqtt", "mqtts", "embedded") or not host or port == 0:
        raise ValueError(form)
    return BrokerUrl(parts.scheme, Endpoint(host, port or (8883 if parts.scheme == "mqtts" else 1883)))


class MqttTable(LoginTable):
    """The MQTT broker that carries the site's messages, and the gateway's login there."""

    url: Annotated[BrokerUrl, PlainValidator(_broker_url)]
    bsp: LoginTable | None = None
    """How `gridkeel drill` logs in. Left out, it logs in as the gateway."""
    group_url: Annotated[BrokerUrl, PlainValidator(_broker_url)] | None = None
    """The broker of `cooperation.group`, which then sees nothing else of the site. Left out, it is `url`."""
    group: LoginTable | None = None
    """The login at `group_url`. That broker is never shown the site's own."""

    @model_validator(mode="after")
    def _logins_fit_their_brokers(self) -> Self:
        logins = ("", self, self.url), ("bsp.", self.bsp, self.url), ("group.", self.group, self.group_url)
        for prefix, login, url in logins:
            if login is None:
                continue
            if url is None:
                raise key_error("group_url", "is missing, and [mqtt.group] is the login there; add it")
            for key in ("ca_file", "cert_file"):
                if getattr(login, key) and url.scheme != "mqtts":
                    raise key_error(prefix + key, f"{url.scheme}:// has no TLS; use mqtts://, or remove this key")
        if self.url.scheme == "embedded":
            self._check_embedded()
        # Each URL carries its login from here on. The table is frozen, so plain assignment would fail.
        own = LoginTable.model_construct(**{key: getattr(self, key) for key in LoginTable.model_fields})
        object.__setattr__(self, "url", replace(self.url, login=own))
        if self.group_url:
            object.__setattr__(self, "group_url", replace(self.group_url, login=self.group, table="mqtt.group"))
        return self

    def _check_embedded(self) -> None:
        if not self.password and not self.url.endpoint.is_loopback:
            advice = "use 127.0.0.1, or add username and password"
            raise key_error("url", f"the embedded broker has no passwords, so it binds to loopback only; {advice}")
        if not self.password and (self.username or self.bsp):
            raise key_error("password", "is missing, so the embedded broker would admit anyone; add it")
        if self.bsp and not self.bsp.password:
            raise key_error("bsp.password", "is missing, and the embedded broker needs it; add it")
        if self.bsp and self.bsp.username == self.username:
            raise key_error("bsp.username", "is the gateway's too; give the BSP a name of its own")

    @property
    def bsp_url(self) -> BrokerUrl:
        """The site's broker, with the login that `gridkeel drill` uses."""
        if self.bsp is None:
            return self.url
        login = self.bsp.model_copy(update={"ca_file": self.bsp.ca_file or self.ca_file})
        return replace(self.url, login=login, table="mqtt.bsp")
