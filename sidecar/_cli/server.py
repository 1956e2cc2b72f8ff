"""The options that say how to reach Prometheus, for commands that need no configuration."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sidecar._domain.errors import SidecarError

if TYPE_CHECKING:
    from sidecar._config import PrometheusConfig

_PANEL = "Authentication"


def _file(purpose: str) -> Any:
    return typer.Option(metavar="FILE", help=purpose, exists=True, dir_okay=False, rich_help_panel=_PANEL)


BearerTokenFile = Annotated[Path | None, _file("A file that holds a bearer token.")]
Username = Annotated[str | None, typer.Option(metavar="NAME", help="For basic auth.", rich_help_panel=_PANEL)]
PasswordFile = Annotated[Path | None, _file("A file that holds the user's password.")]
CaFile = Annotated[Path | None, _file("The CA that signed the server's certificate.")]
CertFile = Annotated[Path | None, _file("A client certificate.")]
KeyFile = Annotated[Path | None, _file("The client certificate's key.")]
Header = Annotated[
    list[str] | None,
    typer.Option(
        metavar="NAME=VALUE", help="Such as X-Scope-OrgID=shop. Repeatable.", rich_help_panel=_PANEL
    ),
]


def section(
    url: str,
    bearer_token_file: Path | None,
    username: str | None,
    password_file: Path | None,
    ca_file: Path | None,
    cert_file: Path | None,
    key_file: Path | None,
    header: list[str] | None,
) -> dict[str, Any]:
    """These options as the `prometheus` section of a configuration."""
    return _given(
        url=url,
        bearer_token_file=bearer_token_file,
        basic_auth=_given(username=username, password_file=password_file),
        tls=_given(ca_file=ca_file, cert_file=cert_file, key_file=key_file),
        headers=dict(map(_split_header, header or ())),
    )


def _given(**options: object) -> dict[str, Any]:
    """The options that were set, with absolute paths.

    Symbolic links are not resolved, because the target of a mounted Secret changes when it is rotated.
    """
    given = {key: value for key, value in options.items() if value}
    return {key: str(value.absolute()) if isinstance(value, Path) else value for key, value in given.items()}


def _split_header(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or ":" in name:
        raise SidecarError("--header takes NAME=VALUE, such as X-Scope-OrgID=shop")
    return name.strip(), value.strip()


def validated(connection: dict[str, Any]) -> "PrometheusConfig":
    from pydantic import ValidationError

    from sidecar._config import PrometheusConfig
    from sidecar._config.messages import dotted, findings

    try:
        return PrometheusConfig.model_validate(connection)
    except ValidationError as error:
        # Pydantic's error is not chained, because its text quotes the input, which may hold a password.
        location, fault = next(findings(error, PrometheusConfig))
        raise SidecarError(f"{dotted(('prometheus', *location))}: {fault}") from None
