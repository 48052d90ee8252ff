"""A client's credentials for the broker, and what to tell the user when a login or a certificate is refused."""

import ssl
from dataclasses import dataclass, field

import aiomqtt
from aiomqtt.exceptions import MqttConnectError

from controller.site.model import Site
from controller.site.mqtt import BrokerUrl, LoginTable
from controller.site.secret import Secret
from drivers.common.errors import InputError
from drivers.common.tomlfile import read_bytes

_MAX_PEM_BYTES = 4_000_000
_BAD_LOGIN = (4, 5, 134, 135)  # bad name or password, and not authorised; in MQTT 3.1.1 and 5


class LoginRefusedError(aiomqtt.MqttError):
    """The broker is there, but a login or a certificate was not accepted."""


@dataclass(frozen=True, slots=True)
class Credentials:
    """A login as it is sent, with its password and certificates read from their files."""

    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None


def credentials_for(url: BrokerUrl) -> Credentials:
    """Reads the files afresh, so that a renewed one counts from the next connection. InputError names the key."""
    login = url.login or LoginTable()
    password = _reveal(login.password, f"{url.table}.password")
    return Credentials(login.username, password, _tls(login, url.table) if url.scheme == "mqtts" else None)


def check_credentials(site: Site, *, as_bsp: bool = False) -> None:
    """Raises InputError unless all that the daemon needs, or the drill, can be read."""
    if (mqtt := site.mqtt) is None:
        return
    urls = [mqtt.bsp_url] if as_bsp else [mqtt.url, mqtt.group_url if site.cooperation.group else None]
    if mqtt.url.scheme == "embedded":  # it checks the BSP's password
        urls.append(mqtt.bsp_url)
    try:
        for url in filter(None, urls):
            credentials_for(url)
    except InputError as error:
        key, _, problem = str(error).partition(": ")
        raise site.error(key, problem) from None


def _reveal(secret: Secret | None, key: str) -> str | None:
    try:
        return secret.reveal() if secret else None
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def _tls(login: LoginTable, table: str) -> ssl.SSLContext:
    for key in ("ca_file", "cert_file", "key_file"):
        if (path := getattr(login, key)) is None:
            continue
        if "-----BEGIN" in str(path):  # the next error would print it
            raise InputError(f"{table}.{key}: should be a path; move the text into a file")
        try:
            read_bytes(path, _MAX_PEM_BYTES)
        except InputError as error:
            raise InputError(f"{table}.{key}: {error}") from None
    try:
        context = ssl.create_default_context(cafile=login.ca_file)  # checks the chain and the host name
    except OSError:
        raise InputError(f"{table}.ca_file: {login.ca_file} holds no certificate; give a PEM file") from None
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    if login.cert_file:
        password = _reveal(login.key_password, f"{table}.key_password") or ""  # with None, OpenSSL would prompt
        try:
            context.load_cert_chain(login.cert_file, login.key_file, password)
        except (OSError, ValueError):
            advice = "give a PEM certificate with its own key_file, and key_password if the key is encrypted"
            raise InputError(f"{table}.cert_file: {login.cert_file} and its key cannot be loaded; {advice}") from None
    return context


def refusal_reason(error: aiomqtt.MqttError, url: BrokerUrl, *, has_hung_up: bool) -> str | None:
    """For an error while connecting. None if it is not about a login or a certificate."""
    login, cause = url.login or LoginTable(), error.__context__
    if isinstance(error, MqttConnectError):
        if getattr(error.rc, "value", error.rc) not in _BAD_LOGIN:
            return None
        if login.username or login.cert_file:
            return f"the broker refused the login; check username and password under [{url.table}]"
        return f"the broker refused a client with no login; add username and password to [{url.table}]"
    if isinstance(cause, ssl.SSLCertVerificationError):
        advice = "check ca_file, the host name in the URL, and this machine's clock"
        return f"the broker's certificate is not trusted ({cause.verify_message.rstrip('.')}); {advice}"
    # Under TLS 1.3 a client's certificate is refused after the handshake, and all that paho shows is a closed socket.
    alert = str(getattr(cause, "reason", "")) if isinstance(cause, ssl.SSLError) else ""
    if url.scheme == "mqtts" and (has_hung_up or any(word in alert for word in ("CERTIFICATE", "_CA", "HANDSHAKE_F"))):
        if login.cert_file:
            advice = f"check that {url.table}.cert_file is in date, and from an authority that the broker trusts"
            return f"the broker hung up, as it does when it has refused the client certificate; {advice}"
        advice = f"add cert_file and key_file to [{url.table}], or use its port for passwords"
        return f"the broker hung up, as it does when it wants a client certificate; {advice}"
    if has_hung_up and url.scheme == "mqtt":
        return "the broker hung up before the login; if this is its TLS port, use mqtts://"
    return None
