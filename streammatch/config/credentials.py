"""The secrets and certificates that a config names. Read at each use, they can rotate."""

import ssl
from pathlib import Path

from pydantic import SecretStr

from streammatch.config.base import Tls
from streammatch.errors import ConfigError, InputError
from streammatch.tables.text import read_text


def read_secret(key: str, given: SecretStr | None, file: Path | None) -> str:
    if given is not None:
        return given.get_secret_value()
    assert file is not None
    try:
        return read_text(file).removesuffix("\n")
    except InputError:  # its message could quote the file
        raise ConfigError(f"{key}_file: cannot read {file}") from None


def tls_context(table: str, tls: Tls) -> ssl.SSLContext:
    key = "ca_file"
    try:
        context = ssl.create_default_context(cafile=tls.ca_file)
        if tls.cert_file is not None:
            key = "cert_file"
            password = tls.key_password.get_secret_value() if tls.key_password else ""
            context.load_cert_chain(tls.cert_file, tls.key_file, password)
    except OSError as error:
        raise ConfigError(f"{table}.{key}: cannot load {getattr(tls, key)}: {error}") from None
    return context
