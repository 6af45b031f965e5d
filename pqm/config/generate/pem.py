"""The TLS files that a [broker] table names, checked before they are copied or relied on."""

from pathlib import Path

from pqm.errors import InputError

TLS_FILES = ("ca", "certificate", "private_key")

_CERTIFICATE, _PRIVATE_KEY = b"CERTIFICATE-----", b"PRIVATE KEY-----"


def read_pem(config: Path, key: str, file: Path) -> bytes:
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError(f"{config}: broker.{key}: {file}: {error.strerror}") from None
    if key == "ca" and _PRIVATE_KEY in content:
        cause = "holds a private key, which the routers must not get. Name the certificate alone"
    elif key == "private_key" and _PRIVATE_KEY not in content:
        cause = "holds no PEM private key"
    elif key != "private_key" and _CERTIFICATE not in content:
        cause = "holds no PEM certificate"
    else:
        return content
    raise InputError(f"{config}: broker.{key}: {file} {cause}")
