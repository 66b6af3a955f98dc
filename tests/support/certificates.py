"""Throw-away certificates for tests of TLS."""

import ssl

import trustme


class Certificates:
    """An authority and one certificate from it, good for both ends of a connection, as files."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self.ca, self.cert, self.key = (str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem"))
        authority = trustme.CA()
        leaf = authority.issue_cert("127.0.0.1", "localhost")
        authority.cert_pem.write_to_path(self.ca)
        leaf.cert_chain_pems[0].write_to_path(self.cert)
        leaf.private_key_pem.write_to_path(self.key)

    def server_flags(self):
        return ["--tls-ca-cert-file", self.ca, "--tls-cert-file", self.cert, "--tls-key-file", self.key]

    def client_options(self):
        """For redis-py."""
        return {"ssl": True, "ssl_ca_certs": self.ca, "ssl_certfile": self.cert, "ssl_keyfile": self.key}

    def client_context(self, identity=None):
        """Trusts this authority, and shows the certificate of `identity`, if any."""
        context = ssl.create_default_context(cafile=self.ca)
        if identity is not None:
            context.load_cert_chain(identity.cert, identity.key)
        return context
