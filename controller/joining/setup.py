"""`pqm-controller setup`: a controller with a certificate, and no nodes yet."""

import datetime
import shlex
import socket
import time
from ipaddress import ip_address
from pathlib import Path

import tomli_w
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from controller.joining.site import Site
from pqm.config import installed
from pqm.config.generate.description import load_description
from pqm.config.generate.output import write_file, write_folder
from pqm.config.mqtt import CONTROLLER
from pqm.config.parse.address import Address
from pqm.errors import InputError

_DESCRIPTION = """\
# This network's description. `pqm-controller invite`, `accept` and `remove` edit it, and keep
# comments. After an edit of your own, run `pqm-controller apply`. It holds no key, but a URL
# for notices may hold a password.

[controller]
joining = true

[broker]
{listen}certificate = "certificate.pem"
private_key = "private-key.pem"
ca = "certificate.pem"

[defaults]
{interval}"""
_START_SECONDS = 60.0
_VALID = datetime.timedelta(days=20 * 365)
_CLOCK_SLACK = datetime.timedelta(days=365)  # a router without a battery may start in the past


def set_up(listen: Address, interval: float, given: Path | None) -> list[str]:
    """Returns what to tell."""
    folder = given or installed.CONTROLLER.folder
    file, config = folder / "network.toml", folder / CONTROLLER / "controller.toml"
    certificate, key = folder / "certificate.pem", folder / "private-key.pem"
    for each in (file, config, certificate, key, folder / "controller.toml"):
        if each.exists():
            raise InputError(
                f"{each} exists, and `setup` overwrites nothing. To let machines join a "
                "controller that you have, set `joining = true` under [controller]"
            )
    _check_address(listen)
    settings = {
        "listen": tomli_w.dumps({"listen": str(listen)}),
        "interval": tomli_w.dumps({"interval": f"{interval:g}s"}),
    }
    for each, content in zip((certificate, key), self_signed(listen.host), strict=True):
        write_file(each, content)
    write_file(file, _DESCRIPTION.format(**settings).encode())
    write_folder(load_description(file), folder)
    usual = folder == installed.CONTROLLER.folder
    started = usual and installed.CONTROLLER.start([config.parent, *config.parent.iterdir()])
    if started:
        _wait_until_it_runs(Site(config))
    named = "" if usual else f" {shlex.quote(str(config))}"
    return [
        f"The description is {file}. Routers must reach TCP port {listen.port} at {listen.host}.",
        "The controller runs." if started else f"Start the controller: pqm-controller run{named}",
        f"Then, for each router: pqm-controller invite{named} --node NAME [--edge]",
    ]


def _wait_until_it_runs(site: Site) -> None:
    deadline = time.monotonic() + _START_SECONDS
    while site.roster() is None:
        if time.monotonic() > deadline:
            raise InputError(
                "the files are written, but the controller has not started. "
                f"Read: journalctl -u {installed.CONTROLLER.unit}"
            )
        time.sleep(0.2)


def _check_address(listen: Address) -> None:
    if listen.is_wildcard or listen.port == 0:
        raise InputError("--listen: give the address and port at which routers reach this machine")
    try:
        family = socket.AF_INET6 if ":" in listen.host else socket.AF_INET
        socket.create_server(listen, family=family).close()
    except OSError as error:
        raise InputError(
            f"--listen: cannot listen on {listen}: {(error.strerror or '').partition(' (')[0]}. "
            "Give a free port at an address of this machine"
        ) from None


def self_signed(host: str) -> tuple[bytes, bytes]:
    """A certificate for that address or name, and its private key, in PEM."""
    try:
        subject: x509.GeneralName = x509.IPAddress(ip_address(host))
    except ValueError:
        subject = x509.DNSName(host)
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "pqm-broker")])
    valid = now - _CLOCK_SLACK, now + _VALID
    certificate = (
        x509.CertificateBuilder(name, name, key.public_key(), x509.random_serial_number(), *valid)
        .add_extension(x509.SubjectAlternativeName([subject]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    return certificate.public_bytes(pem), private
