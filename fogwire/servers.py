"""How to reach an MQTT or Kafka server. Secrets come from the environment, or from files."""

import os
import ssl
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar, Self
from urllib.parse import unquote, urlsplit

from fogwire.errors import SettingsError
from fogwire.topics import DEFAULT_PREFIX, Address, Transport, check_prefix

_SASL_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_SWITCHES = {"true": True, "1": True, "yes": True, "false": False, "0": False, "no": False}


@dataclass(frozen=True, kw_only=True)
class _Topics:
    """The topics that one installation has on a server."""

    transport: ClassVar[Transport]

    topic_prefix: str = DEFAULT_PREFIX

    def __post_init__(self) -> None:
        object.__setattr__(self, "topic_prefix", check_prefix(self.topic_prefix, self.transport))

    def topic(self, address: Address) -> str:
        return address.topic(self.transport, self.topic_prefix)


@dataclass(frozen=True)
class MqttServer(_Topics):
    """An MQTT server, and the credentials for it."""

    transport: ClassVar[Transport] = "mqtt"

    host: str
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_url(
        cls, url: str, environ: Mapping[str, str] = os.environ, *, topic_prefix: str | None = None
    ) -> Self:
        """Read `mqtt://host:port` or `mqtts://host:port`, and the `FOGBROKER_MQTT_*` variables."""
        # The messages leave the URL out, because it may hold a password.
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            port = parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise SettingsError("the MQTT URL has a bad host or port") from None
        if parts.scheme not in ("mqtt", "mqtts") or not host or port == 0:
            raise SettingsError("the MQTT URL must look like mqtt://host:1883 or mqtts://host:8883")
        secure = parts.scheme == "mqtts"
        username = environ.get("FOGBROKER_MQTT_USERNAME") or unquote(parts.username or "")
        password = read_secret("FOGBROKER_MQTT_PASSWORD", environ) or unquote(parts.password or "")
        if password and not username:
            raise SettingsError("an MQTT password needs FOGBROKER_MQTT_USERNAME too")
        return cls(
            host=host,
            port=port or (8883 if secure else 1883),
            username=username or None,
            password=password or None,
            tls=_tls_context("FOGBROKER_MQTT", environ, secure, "an mqtts:// URL"),
            topic_prefix=read_topic_prefix(topic_prefix, environ),
        )

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        return f"{'mqtts' if self.tls else 'mqtt'}://{host}:{self.port}"


@dataclass(frozen=True)
class KafkaServer(_Topics):
    """A Kafka cluster, and the credentials for it."""

    transport: ClassVar[Transport] = "kafka"

    bootstrap: tuple[tuple[str, int], ...]
    sasl_mechanism: str | None = None
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None

    @classmethod
    def from_address(
        cls,
        address: str,
        environ: Mapping[str, str] = os.environ,
        *,
        topic_prefix: str | None = None,
    ) -> Self:
        """Read `host:port[,host:port...]`, and the `FOGBROKER_KAFKA_*` variables."""
        servers = address.strip().removeprefix("kafka://").split(",")
        bootstrap = tuple(split_address(server, "the Kafka address") for server in servers)
        secure = _SWITCHES.get((environ.get("FOGBROKER_KAFKA_TLS") or "false").lower())
        if secure is None:
            raise SettingsError("FOGBROKER_KAFKA_TLS must be true or false")
        mechanism = environ.get("FOGBROKER_KAFKA_SASL", "").upper() or None
        username = environ.get("FOGBROKER_KAFKA_USERNAME") or None
        password = read_secret("FOGBROKER_KAFKA_PASSWORD", environ)
        if (mechanism or username or password) and mechanism not in _SASL_MECHANISMS:
            raise SettingsError(f"set FOGBROKER_KAFKA_SASL to one of {', '.join(_SASL_MECHANISMS)}")
        if mechanism and not (username and password):
            raise SettingsError("SASL needs FOGBROKER_KAFKA_USERNAME and FOGBROKER_KAFKA_PASSWORD")
        tls = _tls_context("FOGBROKER_KAFKA", environ, secure, "FOGBROKER_KAFKA_TLS=true")
        prefix = read_topic_prefix(topic_prefix, environ)
        return cls(bootstrap, mechanism, username, password, tls, topic_prefix=prefix)

    def __str__(self) -> str:
        return ",".join(
            f"[{host}]:{port}" if ":" in host else f"{host}:{port}" for host, port in self.bootstrap
        )


Server = MqttServer | KafkaServer


def read_topic_prefix(given: str | None, environ: Mapping[str, str] = os.environ) -> str:
    """The prefix that was given, or else the environment's, or else the default."""
    return given or environ.get("FOGBROKER_TOPIC_PREFIX") or DEFAULT_PREFIX


def split_address(address: str, what: str) -> tuple[str, int]:
    """Read `host:port`. `what` names the address in the error."""
    try:
        parts = urlsplit(f"//{address.strip()}")
        if parts.hostname and parts.port is not None and not (parts.path or parts.username):
            return parts.hostname.encode("idna").decode(), parts.port
    except ValueError:
        pass
    raise SettingsError(f"{what} must look like host:port")


def read_secret(variable: str, environ: Mapping[str, str] = os.environ) -> str | None:
    """The value of a variable, or the text of the file that `<variable>_FILE` names."""
    path = environ.get(f"{variable}_FILE")
    if not path:
        return environ.get(variable) or None
    if environ.get(variable):
        raise SettingsError(f"set {variable} or {variable}_FILE, not both")
    try:
        saved = Path(path).read_bytes()
        encoding = "utf-16" if saved[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
        return saved.decode(encoding).rstrip("\r\n")
    except OSError as error:
        raise SettingsError(f"{variable}_FILE: cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError:
        raise SettingsError(f"{variable}_FILE: {path} is not UTF-8 text") from None


def _tls_context(
    prefix: str, environ: Mapping[str, str], secure: bool, switch: str
) -> ssl.SSLContext | None:
    authority, certificate, key = (
        environ.get(f"{prefix}_{name}_FILE") or None for name in ("CA", "CERT", "KEY")
    )
    if not secure:
        if authority or certificate or key:
            raise SettingsError(f"the {prefix}_* certificates are set but TLS is off: use {switch}")
        return None
    if key and not certificate:
        raise SettingsError(f"{prefix}_KEY_FILE needs {prefix}_CERT_FILE too")
    try:
        context = ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise SettingsError(f"{prefix}_CA_FILE: cannot use {authority}: {error}") from None
    if certificate:
        try:
            # With no password given, OpenSSL would prompt for that of an encrypted key.
            context.load_cert_chain(certificate, key, password="")
        except OSError as error:
            raise SettingsError(
                f"{prefix}_CERT_FILE: cannot use {certificate} with its unencrypted key: {error}"
            ) from None
    return context
