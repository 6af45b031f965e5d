"""Real Mosquitto, PostgreSQL and Alertmanager, on free loopback ports, in folders of their own.

with Mosquitto(logins=out / "broker") as broker:   # broker.url, .port, .kill(), .start()
with Postgres() as server:                         # server.new_database() -> URL
"""

import datetime
import ipaddress
import itertools
import json
import os
import pwd
import random
import shutil
import signal
import socket
import subprocess
import tempfile
import time
import urllib.request
from pathlib import Path

from tests.support import needs

_given = set()


def free_port():
    """Below the kernel's own range, so that no client takes it while its server restarts."""
    worker = int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:]) % 16
    for port in random.SystemRandom().sample(range(12000 + worker, 32000, 16), 1000):
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            try:
                tcp.bind(("127.0.0.1", port))
                udp.bind(("127.0.0.1", port))
            except OSError:
                continue
        if port not in _given:
            _given.add(port)
            return port
    raise AssertionError("no free port")


def wait_for(condition, what, seconds=30):
    """The condition's first true value. `what` may be a function, called on failure."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited in vain: {what() if callable(what) else what}"
        time.sleep(0.02)
    return value


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def make_certificates(folder, host="127.0.0.1"):
    """Writes ca.pem, and certificate.pem with private-key.pem for a server at `host`."""
    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import ec

    authority, server = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    now, pem = datetime.datetime.now(datetime.UTC), serialization.Encoding.PEM

    def sign(name, key, *extensions):
        builder = x509.CertificateBuilder(
            issuer_name=x509.Name.from_rfc4514_string("CN=authority"),
            subject_name=x509.Name.from_rfc4514_string(f"CN={name}"),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - datetime.timedelta(days=1),
            not_valid_after=now + datetime.timedelta(days=1),
        )
        identifiers = (
            x509.SubjectKeyIdentifier.from_public_key(key.public_key()),
            x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key()),
        )
        for extension in (*extensions, *identifiers):
            builder = builder.add_extension(extension, isinstance(extension, x509.BasicConstraints))
        return builder.sign(authority, hashes.SHA256()).public_bytes(pem)

    folder = Path(folder)
    signs = x509.KeyUsage(*[False] * 5, True, True, False, False)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(host))])
    ca = sign("authority", authority, x509.BasicConstraints(True, None), signs)
    (folder / "ca.pem").write_bytes(ca)
    (folder / "certificate.pem").write_bytes(sign("server", server, names))
    plain = serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    (folder / "private-key.pem").write_bytes(server.private_bytes(pem, *plain))


class _Server:
    stop_signal = signal.SIGTERM

    def __init__(self, port=None):
        self.port = port or free_port()
        # Not under pytest's folder, which a server that may not run as root cannot enter.
        self.folder = Path(tempfile.mkdtemp(prefix=f"pqm-{type(self).__name__.lower()}-"))
        self.process = None
        self.run_as = {}

    def __enter__(self):
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_):
        self.close()

    def start(self):
        command = self.prepare()
        with (self.folder / "log").open("ab") as log:
            self.process = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, cwd="/", **self.run_as
            )
        wait_for(lambda: self.process.poll() is not None or self.ready(), self.log)
        assert self.process.poll() is None, self.log()

    def ready(self):
        return accepts(self.port)

    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def stop(self):
        if self.process and self.process.poll() is None:
            self.process.send_signal(self.stop_signal)
            self.process.wait(30)

    def close(self):
        self.stop()
        shutil.rmtree(self.folder, ignore_errors=True)


class Mosquitto(_Server):
    """`logins` is the broker folder of `pqm init`, and without it anyone may connect.

    `certificates` is a folder from make_certificates. `config` replaces the whole configuration.
    """

    def __init__(self, port=None, logins=None, certificates=None, config=None):
        self.program = needs.program("mosquitto")
        super().__init__(port)
        self.logins, self.certificates, self.config = logins, certificates, config
        self.url = f"{'mqtts' if certificates else 'mqtt'}://127.0.0.1:{self.port}"

    def prepare(self):
        lines = [f"listener {self.port} 127.0.0.1", "set_tcp_nodelay true"]
        if self.certificates:
            lines += [f"certfile {self.certificates}/certificate.pem"]
            lines += [f"keyfile {self.certificates}/private-key.pem"]
        if self.logins:
            lines += [f"password_file {self.logins}/passwords", f"acl_file {self.logins}/acl"]
        else:
            lines += ["allow_anonymous true"]
        user = pwd.getpwuid(os.geteuid()).pw_name
        file = self.folder / "mosquitto.conf"
        file.write_text(f"user {user}\n" + (self.config or "\n".join(lines)) + "\n")
        return [self.program, "-c", file]

    def kill(self):
        self.process.kill()
        self.process.wait()


class Postgres(_Server):
    stop_signal = signal.SIGINT  # the fast shutdown, which does not wait for clients

    def __init__(self, port=None):
        found = sorted(Path("/usr/lib/postgresql").glob("*/bin"), reverse=True)
        initdb = needs.program("initdb", "postgresql", ":".join(map(str, found)))
        self.programs = Path(initdb).resolve().parent
        super().__init__(port)
        self._numbers = itertools.count()
        if os.geteuid() == 0:  # PostgreSQL refuses to run as root
            nobody = pwd.getpwnam("nobody")
            os.chown(self.folder, nobody.pw_uid, nobody.pw_gid)
            self.run_as = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}

    def prepare(self):
        data = self.folder / "data"
        if not data.exists():
            options = ["-U", "pqm", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync"]
            command = [self.programs / "initdb", "-D", data, *options]
            subprocess.run(command, check=True, capture_output=True, cwd="/", **self.run_as)
        options = ["-h", "127.0.0.1", "-p", str(self.port), "-k", "", "-F"]
        return [self.programs / "postgres", "-D", data, *options]

    def ready(self):
        probe = [self.programs / "pg_isready", "-q", "-h", "127.0.0.1", "-p", str(self.port)]
        return accepts(self.port) and subprocess.run([*probe, "-U", "pqm"]).returncode == 0

    def new_database(self):
        import psycopg

        name, server = f"pqm{next(self._numbers)}", f"postgresql://pqm@127.0.0.1:{self.port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name}")
        return f"{server}/{name}"


class Alertmanager(_Server):
    """It posts each alert to `webhook` when that fires, and when it is resolved."""

    def __init__(self, webhook):
        self.program = needs.program("prometheus-alertmanager")
        super().__init__()
        self.webhook, self.address = webhook, f"127.0.0.1:{self.port}"

    def prepare(self):
        route = {"receiver": "r", "group_by": ["..."], "group_wait": "0s", "group_interval": "50ms"}
        receiver = {"name": "r", "webhook_configs": [{"url": self.webhook}]}
        file = self.folder / "alertmanager.yml"
        file.write_text(json.dumps({"route": route, "receivers": [receiver]}))
        files = f"--config.file={file}", f"--storage.path={self.folder}"
        ports = f"--web.listen-address={self.address}", "--cluster.listen-address="
        return [self.program, *files, *ports]

    def firing(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.address}/api/v2/alerts") as answer:
            return json.load(answer)
