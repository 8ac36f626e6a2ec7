"""Mosquitto, on the settings that the project ships."""

import re
from collections.abc import Mapping, Sequence

from tests.servers.certificates import Authority, Certificate
from tests.servers.machine import CHECKOUT, program
from tests.servers.server import Server

TUNED_SETTINGS = CHECKOUT / "helm/files/mosquitto.conf"


class Mosquitto(Server):
    """Forgets its sessions when it stops, unless `persistence` is on and the stop is clean.

    `settings` are further lines for its configuration, and `files` further files for its working
    directory. `tls` turns TLS on, with a certificate from that authority unless `certificate`
    gives one. `passwords` maps users to passwords and shuts anonymous clients out. `acl` is the
    text of an access list. With `tuned` off it runs on Mosquitto's stock limits.
    `websockets` adds a listener, at `websocket_url`, with the same security.
    """

    image = "eclipse-mosquitto:2.0.22"

    def __init__(
        self,
        *,
        settings: str = "",
        files: Mapping[str, str] | None = None,
        tuned: bool = True,
        persistence: bool = False,
        passwords: Mapping[str, str] | None = None,
        acl: str | None = None,
        tls: Authority | None = None,
        certificate: Certificate | None = None,
        client_certificates: bool = False,
        websockets: bool = False,
    ) -> None:
        super().__init__()
        self.url = f"{'mqtts' if tls else 'mqtt'}://{self.host}:{self.port}"
        self._passwords = passwords or {}
        self._files = dict(files or {})
        lines = [
            TUNED_SETTINGS.read_text() if tuned else "",
            f"persistence {str(persistence).lower()}",
            "password_file passwords" if passwords else "allow_anonymous true",
        ]
        if acl is not None:
            self._files["acl"] = acl
            lines.append("acl_file acl")
        security = []
        if tls:
            certificate = certificate or tls.issue("mosquitto")
            for key, path in (
                ("cafile", tls.ca_file),
                ("certfile", certificate.cert_file),
                ("keyfile", certificate.key_file),
            ):
                self._files[f"{key}.pem"] = path.read_text()
                security.append(f"{key} {key}.pem")
            security.append(f"require_certificate {str(client_certificates).lower()}")
        if websockets:
            port = self._new_port()
            self.websocket_url = f"{'wss' if tls else 'ws'}://{self.host}:{port}/mqtt"
            # Without the domain, libwebsockets listens on every IPv6 address.
            lines += [f"listener {port} {self._bind}", "protocol websockets", "socket_domain ipv4"]
            lines += security
        lines += [f"listener {self.port} {self._bind}", *security]
        self._files["mosquitto.conf"] = "\n".join([*lines, settings, ""])

    def _prepare(self) -> None:
        for name, text in self._files.items():
            self._write(name, text)
        if self._passwords:
            pairs = "".join(f"{user}:{password}\n" for user, password in self._passwords.items())
            self._write("passwords", pairs)
            self._run([self._program("mosquitto_passwd"), "-U", "passwords"])

    def _command(self) -> Sequence[str]:
        return [self._program("mosquitto"), "-c", "mosquitto.conf"]

    def _answers(self, new_log: str) -> bool:
        return re.search(r"mosquitto version \S+ running", new_log) is not None

    def _program(self, name: str) -> str:
        return name if self._image else program(name, install="Docker, or the package mosquitto")
