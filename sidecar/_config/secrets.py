"""Files that hold a token, a password or a certificate."""

import re
import stat
from collections.abc import Iterator
from pathlib import Path

from sidecar._config.model import Config
from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import TextError, decode, printable

MAX_SECRET_BYTES = 65_536


class SecretError(SidecarError):
    """A secret's file cannot be used. The message never holds its contents."""


def read_secret(path: Path) -> str:
    """The file's one line. It is read on every call, so a rotated token is used at once."""
    name = shown_path(path)
    try:
        if not stat.S_ISREG(path.stat().st_mode):
            raise SecretError(f"{name} is not a plain file; name the file that holds the secret")
        with path.open("rb") as file:
            data = file.read(MAX_SECRET_BYTES + 1)
        secret = decode(data, name).text.strip()
    except OSError as error:
        raise SecretError(f"{name} cannot be read ({error.strerror}); check the path and its mode") from None
    except TextError as error:
        raise SecretError(str(error)) from None
    if not secret:
        raise SecretError(f"{name} is empty; write the secret into it")
    if len(data) > MAX_SECRET_BYTES or not secret.isprintable():
        raise SecretError(f"{name} is not one line of up to 64 KiB; leave only the secret in it")
    return secret


def bearer(path: Path) -> str:
    """The Authorization header for the token in a file."""
    token = read_secret(path).removeprefix("Bearer ")
    if not token.isascii():
        raise SecretError(f"{shown_path(path)} holds characters that no token has; copy the token again")
    return f"Bearer {token}"


def shown_path(path: Path) -> str:
    """A path to show in a message. One that looks like a pasted token is hidden."""
    hidden = re.sub(r"(?=[\w.+=-]*\d)(?=[\w.+=-]*[A-Z])[\w.+=-]{24,}|[0-9a-f]{32,}", "<hidden>", str(path))
    return printable(hidden, 1000)


def secret_files(config: Config) -> Iterator[tuple[str, Path]]:
    """Each key that names such a file, and the file."""
    prometheus, grafana = config.prometheus, config.grafana
    files = {
        "prometheus.bearer_token_file": prometheus.bearer_token_file,
        "prometheus.basic_auth.password_file": prometheus.basic_auth and prometheus.basic_auth.password_file,
        "grafana.token_file": grafana and grafana.token_file,
        "web.token_file": config.web.token_file,
    }
    for section, server in (("prometheus", prometheus), ("grafana", grafana)):
        if server:
            files |= {f"{section}.tls.{key}": value for key, value in server.tls}
    return ((key, path) for key, path in files.items() if isinstance(path, Path))
