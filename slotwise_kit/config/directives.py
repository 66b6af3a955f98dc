"""The directives that every server has. A program's own table adds its sections to `ServerConfig`."""

from slotwise_kit.addresses import MAX_PORT
from slotwise_kit.config import special_kinds
from slotwise_kit.config.kinds import INT_MAX, MB, Choice, Integer, Octal, Size, Switch, Text, Trait
from slotwise_kit.config.settings import Settings
from slotwise_kit.config.special_kinds import Addresses, Folder, OutputLimits, OutputLimitsByClass


class Network:
    """Network and clients"""

    bind = Addresses(("*", "-::*"), "Addresses to listen on. One marked with `-` may be missing.")
    port = Integer(6379, "TCP port for clients; 0 opens none.", high=MAX_PORT)
    unixsocket = Text("", "Path of a Unix socket to listen on as well.", Trait.FIXED)
    unixsocketperm = Octal(0, "Mode of the Unix socket; 0 leaves it to the umask.", Trait.FIXED, high=0o777)
    tcp_backlog = Integer(511, "Connections that may wait to be accepted.", Trait.FIXED, high=INT_MAX)
    tcp_keepalive = Integer(300, "Idle seconds before TCP probes a peer; 0 never.", high=INT_MAX)
    timeout = Integer(0, "Idle seconds before a client is closed; 0 never.", high=INT_MAX)
    maxclients = Integer(10000, "Most clients connected at once.", low=1, high=2**32 - 1)
    client_query_buffer_limit = Size(1024 * MB, "Unprocessed input that closes a client.", low=MB)
    client_output_buffer_limit = OutputLimitsByClass(
        OutputLimits(), "Unsent output that closes a `normal`, `replica` or `pubsub` client."
    )
    proto_max_bulk_len = Size(512 * MB, "Longest argument, and longest string value.", low=MB)
    published_port = Integer(0, "A second port, whose clients get published addresses.", high=MAX_PORT)
    published_address = Text(
        "", "The `HOST:PORT` at which outsiders reach that port.", check=special_kinds.check_host_and_port
    )


class Tls:
    """TLS"""

    tls_port = Integer(0, "Port for TLS clients; 0 opens none.", high=MAX_PORT)
    tls_cert_file = Text("", "This server's certificate, in PEM.", Trait.RELOADS)
    tls_key_file = Text("", "The private key of that certificate.", Trait.RELOADS)
    tls_key_file_pass = Text("", "Passphrase of that key.", Trait.SECRET)
    tls_client_cert_file = Text("", "A different certificate for outgoing connections.", Trait.RELOADS)
    tls_client_key_file = Text("", "The private key of the outgoing certificate.", Trait.RELOADS)
    tls_client_key_file_pass = Text("", "Passphrase of the outgoing key.", Trait.SECRET)
    tls_ca_cert_file = Text("", "Authorities that peers' certificates must come from.", Trait.RELOADS)
    tls_ca_cert_dir = Text("", "A folder of such authorities.", Trait.RELOADS)
    tls_dh_params_file = Text("", "Diffie-Hellman parameters.", Trait.RELOADS)
    tls_auth_clients = Choice("yes", "no yes optional", "Whether clients must show a certificate.")
    tls_replication = Switch(False, "Reach the primary, or from a sentinel any peer, over TLS.")
    tls_protocols = Text("", 'Versions to allow, such as `"TLSv1.2 TLSv1.3"`.')
    tls_ciphers = Text("", "OpenSSL cipher list for TLS 1.2.")
    tls_prefer_server_ciphers = Switch(False, "Choose the cipher by the server's order.")


class Access:
    """Access"""

    protected_mode = Switch(True, "Serve only local clients while the default user has no password.")
    requirepass = Text("", "Password of the default user.", Trait.SECRET)
    aclfile = Text("", "File of users, for start-up, ACL LOAD and ACL SAVE.", Trait.FIXED)
    acllog_max_len = Integer(128, "Entries kept in ACL LOG.")
    acl_pubsub_default = Choice("resetchannels", "allchannels resetchannels", "A new user's channels.")


class Process:
    """Process"""

    dir = Folder(
        ".", "Working folder, which holds the data files.", Trait.PROTECTED | Trait.NOT_WHILE_LOADING
    )
    daemonize = Switch(False, "Detach from the terminal.", Trait.FIXED)
    supervised = Choice("no", "upstart systemd auto no", "Which init system to tell when ready.", Trait.FIXED)
    pidfile = Text("", "File that holds the process ID while the server runs.", Trait.FIXED)
    loglevel = Choice("notice", "debug verbose notice warning nothing", "Least severe level logged.")
    logfile = Text("", "File to log to; empty is standard output.", Trait.FIXED)
    syslog_enabled = Switch(False, "Log to syslog as well.", Trait.FIXED)
    syslog_ident = Text("redis", "Program name given to syslog.", Trait.FIXED)
    syslog_facility = Choice(
        "local0",
        "user local0 local1 local2 local3 local4 local5 local6 local7",
        "Syslog facility.",
        Trait.FIXED,
    )
    crash_log_enabled = Switch(True, "Log the Python stack on a fatal signal.")


class Monitoring:
    """Monitoring"""

    metrics_port = Integer(0, "HTTP port for Prometheus; 0 opens none.", high=MAX_PORT)
    metrics_bind = Addresses(("127.0.0.1",), "Addresses for that port, which asks for no password.")


class ServerConfig(Network, Tls, Access, Process, Monitoring, Settings):
    """A server's settings: one plain attribute for each directive, starting at its default."""
