"""Credentials for a server: a user, a password and TLS."""

import ssl
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from cluster_admin.errors import AdminError


@dataclass(frozen=True)
class Tls:
    """PEM files. Without `ca_cert` the system's authorities are trusted."""

    ca_cert: Path | None = None
    cert: Path | None = None
    key: Path | None = None

    @cached_property
    def context(self) -> ssl.SSLContext:
        try:
            context = ssl.create_default_context(cafile=self.ca_cert)
            if self.cert:
                context.load_cert_chain(self.cert, self.key)
        except OSError as error:
            raise AdminError(f"cannot load the TLS files: {error}") from None
        # Nodes name each other by IP, so like Redis we let a private authority vouch for any address.
        # A public one signs for anyone, and then only the name tells them apart.
        context.check_hostname = self.ca_cert is None
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        return context

    def server_directives(self) -> dict[str, str]:
        """What a server that we start needs in order to use the same files. Raises AdminError if unfit."""
        if not (self.ca_cert and self.cert and self.key and self.context):
            raise AdminError("to serve TLS, give all of --cacert, --cert and --key")
        files = {"tls-ca-cert-file": self.ca_cert, "tls-cert-file": self.cert, "tls-key-file": self.key}
        return {name: str(path.resolve()) for name, path in files.items()}


@dataclass(frozen=True)
class Access:
    user: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: Tls | None = None

    @property
    def login(self) -> list[str]:
        """The arguments of AUTH, or none."""
        return [*([self.user] if self.user else []), self.password] if self.password else []
