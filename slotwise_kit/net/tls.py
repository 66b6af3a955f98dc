"""TLS contexts, from Redis's `tls-*` directives.

As in Redis, a peer is trusted if a configured authority signed its certificate. Its name is not checked,
since nodes reach each other by addresses that change. Redis: `tlsConfigure` in tls.c.
"""

import ssl
from collections.abc import Mapping
from typing import Final

from slotwise_kit.config.syntax import ConfigError
from slotwise_kit.process.log import describe

DIRECTIVES: Final = (
    *("tls-cert-file", "tls-key-file", "tls-key-file-pass"),
    *("tls-client-cert-file", "tls-client-key-file", "tls-client-key-file-pass"),
    *("tls-ca-cert-file", "tls-ca-cert-dir", "tls-dh-params-file", "tls-auth-clients"),
    *("tls-protocols", "tls-ciphers", "tls-prefer-server-ciphers"),
)

_VERSIONS: Final = {"tlsv1.2": ssl.TLSVersion.TLSv1_2, "tlsv1.3": ssl.TLSVersion.TLSv1_3}
_OBSOLETE_VERSIONS: Final = ("tlsv1", "tlsv1.1")
_CLIENT_CHECKS: Final = {"yes": ssl.CERT_REQUIRED, "optional": ssl.CERT_OPTIONAL, "no": ssl.CERT_NONE}


class TlsContexts:
    def __init__(self, settings: Mapping[str, str]) -> None:
        """Load the files that the DIRECTIVES name, given as text. Raises ConfigError."""
        self._settings = {name: settings.get(name, "") for name in DIRECTIVES}
        check = _CLIENT_CHECKS.get(self._settings["tls-auth-clients"].lower() or "yes")
        if check is None:
            raise ConfigError("tls-auth-clients must be yes, no or optional")
        if check != ssl.CERT_NONE and not self._has_authority():
            raise ConfigError("Either tls-ca-cert-file or tls-ca-cert-dir must be specified to check peers")
        own = "tls-client" if self._settings["tls-client-cert-file"] else "tls"
        self.for_clients = self._build(ssl.PROTOCOL_TLS_SERVER, "tls", check)
        # The bus has no password, so there a certificate is required whatever `tls-auth-clients` says.
        self.for_bus = self._build(ssl.PROTOCOL_TLS_SERVER, "tls", ssl.CERT_REQUIRED)
        self.outbound = self._build(ssl.PROTOCOL_TLS_CLIENT, own, ssl.CERT_REQUIRED)

    def _has_authority(self) -> bool:
        return bool(self._settings["tls-ca-cert-file"] or self._settings["tls-ca-cert-dir"])

    def _build(self, side: int, prefix: str, check: ssl.VerifyMode) -> ssl.SSLContext:
        settings = self._settings
        certificate, key = settings[f"{prefix}-cert-file"], settings[f"{prefix}-key-file"]
        if not certificate or not key:
            raise ConfigError(f"TLS needs both {prefix}-cert-file and {prefix}-key-file")
        context = ssl.SSLContext(side)
        context.check_hostname = False
        context.verify_mode = check
        context.minimum_version, context.maximum_version = _version_range(settings["tls-protocols"])
        if settings["tls-prefer-server-ciphers"].lower() != "yes":
            context.options &= ~ssl.OP_CIPHER_SERVER_PREFERENCE
        subject = f"the certificate {certificate} with the key {key}"
        try:
            # Without a passphrase, even an empty one, OpenSSL would ask for it on the terminal.
            context.load_cert_chain(certificate, key, settings[f"{prefix}-key-file-pass"])
            if self._has_authority():
                file, folder = settings["tls-ca-cert-file"], settings["tls-ca-cert-dir"]
                subject = f"the authorities in {file or folder}"
                context.load_verify_locations(file or None, folder or None)
            if settings["tls-ciphers"]:
                subject = "tls-ciphers"
                context.set_ciphers(settings["tls-ciphers"])
            if settings["tls-dh-params-file"]:
                subject = settings["tls-dh-params-file"]
                context.load_dh_params(subject)
        except (OSError, ValueError) as error:
            raise ConfigError(
                f"Unable to update TLS configuration: cannot use {subject}: {describe(error)}"
            ) from None
        return context


def _version_range(protocols: str) -> tuple[ssl.TLSVersion, ssl.TLSVersion]:
    names = protocols.lower().split() or list(_VERSIONS)
    versions = [_VERSIONS[name] for name in names if name in _VERSIONS]
    if not versions or not set(names) <= {*_VERSIONS, *_OBSOLETE_VERSIONS}:
        raise ConfigError("tls-protocols must name TLSv1.2, TLSv1.3 or both; older versions are never spoken")
    return min(versions), max(versions)
