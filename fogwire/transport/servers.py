"""How to reach an MQTT or Kafka server. Secrets come from the environment, or from files."""

import os
import re
import ssl
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self
from urllib.parse import quote, unquote, urlsplit

from fogwire.errors import SettingsError
from fogwire.protocol.topics import DEFAULT_PREFIX, Address, Transport, check_prefix, name_advice

MQTT_PORTS = {"mqtt": 1883, "mqtts": 8883, "ws": 80, "wss": 443}
"""The schemes of an MQTT URL, and the port that each implies."""

_MOST_IN_FLIGHT = 10_000
"""It keeps a packet id from coming round again (at 65,535) while in use."""
_MQTT_NUMBERS = {
    # paho looks at the time once a second, which is too seldom for a shorter one.
    "keepalive_s": (5, 65_535),
    "max_in_flight": (1, _MOST_IN_FLIGHT),
    "max_rate": (1, 1_000),
    "max_message_bytes": (1_024, 268_435_455),
}
_CLIENT_ID = re.compile(r"[!-)+-~]{1,128}\*?")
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

    def silence_advice(self, address: Address) -> str:
        """What to check when nothing answers a message to this address, or is heard from it."""
        advice = (
            f"check that `fogbroker serve` has the region {address.region} and uses {self} "
            f"with the topic prefix {self.topic_prefix!r}, and that the server's access list lets "
            f"this login write {self.topic(address)} and the service read it, and likewise for "
            "the answer"
        )
        if self.transport == "kafka":
            return advice
        return f"{advice} (Mosquitto's acl_file denies in silence){name_advice(address)}"


@dataclass(frozen=True)
class MqttServer(_Topics):
    """An MQTT server, the credentials for it, and the limits that it sets."""

    transport: ClassVar[Transport] = "mqtt"

    host: str
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    _: KW_ONLY
    websocket_path: str | None = field(default=None, repr=False)
    """With its query, which may hold a token. None for plain MQTT."""
    client_id: str | None = None
    """A closing '*' stands for 16 random characters."""
    keepalive_s: int = 10
    max_in_flight: int = _MOST_IN_FLIGHT
    max_rate: int | None = None
    """Messages published in a second, on one connection."""
    max_message_bytes: int | None = None
    will: bool = True
    """Whether the server takes a last will."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (least, most) in _MQTT_NUMBERS.items():
            if (value := getattr(self, name)) is not None and not least <= value <= most:
                raise _not_in_range(name)
        if self.client_id is not None and not _CLIENT_ID.fullmatch(self.client_id):
            raise SettingsError(
                "FOGBROKER_MQTT_CLIENT_ID must be 1 to 128 ASCII characters, with no space, "
                "and with '*' only at the end"
            )

    @classmethod
    def from_url(
        cls, url: str, environ: Mapping[str, str] = os.environ, *, topic_prefix: str | None = None
    ) -> Self:
        """Read an `mqtt`, `mqtts`, `ws` or `wss` URL, and the `FOGBROKER_MQTT_*` variables."""
        # The messages leave the URL out, because it may hold a password.
        try:
            parts = urlsplit(url.strip() if "://" in url else f"mqtt://{url.strip()}")
            port = parts.port
            host = (parts.hostname or "").encode("idna").decode()
        except ValueError:
            raise SettingsError("the MQTT URL has a bad host or port") from None
        if parts.scheme not in MQTT_PORTS or not host or port == 0:
            raise SettingsError(
                "the MQTT URL must look like mqtt://host:1883, mqtts://host:8883, "
                "ws://host:80/mqtt or wss://host:443/mqtt"
            )
        username = environ.get("FOGBROKER_MQTT_USERNAME") or unquote(parts.username or "")
        password = read_secret("FOGBROKER_MQTT_PASSWORD", environ) or unquote(parts.password or "")
        if password and not username:
            raise SettingsError("an MQTT password needs FOGBROKER_MQTT_USERNAME too")
        path = (parts.path or "/mqtt") + (f"?{parts.query}" if parts.query else "")
        path = quote(path, safe="/?%:@!$&'()*+,;=", errors="surrogateescape")
        return cls(
            host=host,
            port=port or MQTT_PORTS[parts.scheme],
            username=username or None,
            password=password or None,
            tls=_mqtt_tls(environ, parts.scheme in ("mqtts", "wss")),
            websocket_path=path if parts.scheme in ("ws", "wss") else None,
            topic_prefix=read_topic_prefix(topic_prefix, environ),
            client_id=environ.get("FOGBROKER_MQTT_CLIENT_ID", "").strip() or None,
            will=_read_switch("FOGBROKER_MQTT_WILL", environ, default=True),
            **_mqtt_numbers(environ),
        )

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host else self.host
        scheme = "mqtt" if self.websocket_path is None else "ws"
        path = (self.websocket_path or "").partition("?")[0]
        return f"{scheme}{'s' if self.tls else ''}://{host}:{self.port}{path}"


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
        servers = re.sub("(?i)^kafka://", "", address.strip()).split(",")
        bootstrap = tuple(split_address(server, "the Kafka address") for server in servers)
        secure = _read_switch("FOGBROKER_KAFKA_TLS", environ, default=False)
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


def _read_switch(variable: str, environ: Mapping[str, str], *, default: bool) -> bool:
    switch = _SWITCHES.get((environ.get(variable) or str(default)).strip().lower())
    if switch is None:
        raise SettingsError(f"{variable} must be true or false")
    return switch


def _mqtt_numbers(environ: Mapping[str, str]) -> dict[str, Any]:
    numbers = {}
    for name in _MQTT_NUMBERS:
        if text := environ.get(f"FOGBROKER_MQTT_{name.upper()}", "").strip():
            try:
                numbers[name] = int(text)
            except ValueError:
                raise _not_in_range(name) from None
    return numbers


def _not_in_range(name: str) -> SettingsError:
    least, most = _MQTT_NUMBERS[name]
    return SettingsError(
        f"FOGBROKER_MQTT_{name.upper()} must be a whole number from {least} to {most}"
    )


def _mqtt_tls(environ: Mapping[str, str], secure: bool) -> ssl.SSLContext | None:
    switch = "an mqtts:// or wss:// URL"
    context = _tls_context("FOGBROKER_MQTT", environ, secure, switch)
    if protocol := environ.get("FOGBROKER_MQTT_ALPN", "").strip():
        if context is None:
            raise SettingsError(f"FOGBROKER_MQTT_ALPN is set but TLS is off: use {switch}")
        if not protocol.isascii() or len(protocol) > 255:
            raise SettingsError("FOGBROKER_MQTT_ALPN must be at most 255 ASCII characters")
        context.set_alpn_protocols([protocol])
    return context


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
