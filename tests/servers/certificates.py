"""A throw-away certificate authority."""

import ssl
import tempfile
from dataclasses import dataclass
from pathlib import Path

import trustme
from cryptography.hazmat.primitives import serialization

from tests.servers.machine import LOOPBACK


@dataclass(frozen=True)
class Certificate:
    cert_file: Path
    key_file: Path


class Authority:
    """Writes its PEM files to `directory`. Make a second one for an untrusted certificate."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = Path(tempfile.mkdtemp(prefix="authority-", dir=directory))
        self._authority = trustme.CA()
        self.ca_file = self._directory / "ca.pem"
        self._authority.cert_pem.write_to_path(self.ca_file)

    def issue(self, common_name: str, *hosts: str) -> Certificate:
        """A client's or a server's certificate, valid for `hosts`, or else for loopback."""
        names = hosts or (LOOPBACK, "localhost")
        issued = self._authority.issue_cert(*names, common_name=common_name)
        folder = Path(tempfile.mkdtemp(dir=self._directory))
        certificate = Certificate(folder / "cert.pem", folder / "key.pem")
        issued.cert_chain_pems[0].write_to_path(certificate.cert_file)
        # Kafka reads only PKCS #8.
        key = serialization.load_pem_private_key(issued.private_key_pem.bytes(), password=None)
        certificate.key_file.write_bytes(
            key.private_bytes(
                serialization.Encoding.PEM,
                serialization.PrivateFormat.PKCS8,
                serialization.NoEncryption(),
            )
        )
        return certificate

    def client_context(self, certificate: Certificate | None = None) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self.ca_file)
        if certificate:
            context.load_cert_chain(certificate.cert_file, certificate.key_file)
        return context
