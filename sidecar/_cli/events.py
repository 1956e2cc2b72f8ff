"""`kpi-sidecar event`: tells a running sidecar of a deploy or another change. It is meant for pipelines."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

from sidecar._domain.errors import SidecarError
from sidecar._formatting.text import printable

_TIMEOUT = 15  # seconds


def event(
    text: Annotated[str, typer.Argument(metavar="TEXT", help="What changed.")],
    match: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL=VALUE", help="What it changed, such as service=cart. Repeatable."),
    ] = None,
    start: Annotated[
        str, typer.Option(metavar="TIME", help="An ISO time (UTC if it has no zone), now-5m or Unix seconds.")
    ] = "now",
    end: Annotated[
        str | None, typer.Option(metavar="TIME", help="Without it, the event is a moment.")
    ] = None,
    url: Annotated[
        str, typer.Option("--url", metavar="URL", envvar="KPI_SIDECAR_URL", help="The sidecar's address.")
    ] = "http://localhost:9877",
    token_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A file with the token of `web.token_file`.")
    ] = None,
) -> None:
    """Record a deploy or another change. Charts show it and notifications name it. It mutes nothing."""
    from sidecar._config.secrets import read_secret
    from sidecar._config.values import parse_url
    from sidecar._labels.table import iso, parse_time

    pairs = [each.partition("=") for each in match or ()]
    labels = {name.strip(): value for name, _, value in pairs}
    if len(labels) < len(pairs) or not all(name and value for name, value in labels.items()):
        raise typer.BadParameter("give each label once, as LABEL=VALUE", param_hint="--match")
    try:
        address = parse_url(url)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--url") from None
    now = time.time()
    first = parse_time(start, "UTC", now, "--start")
    last = parse_time(end, "UTC", now, "--end") if end else first
    # A pipeline's clock may be wrong, so "now" is left for the sidecar to fill in.
    times = {} if start == "now" and not end else {"start": first, "end": last}
    headers = {"Authorization": f"Bearer {read_secret(token_file)}"} if token_file else {}
    stored = _post(address, {"text": text, "match": labels, **times}, headers)
    typer.echo(f"Event {printable(stored['id'])} at {iso(stored['start'])}: {printable(stored['text'])}")


def _post(address: str, body: dict[str, Any], headers: dict[str, str]) -> dict[str, Any]:
    import json

    import httpx

    from sidecar._config.values import split_credentials
    from sidecar._runtime.http import is_loopback, redacted, root_cause

    shown = split_credentials(address)[0]
    try:
        reply = httpx.post(
            f"{address}/api/v1/events",
            content=json.dumps(body),
            headers={"Content-Type": "application/json", **headers},
            timeout=_TIMEOUT,
            trust_env=not is_loopback(address),
        )
    except httpx.TimeoutException:
        raise SidecarError(f"{shown} did not answer within {_TIMEOUT}s; check --url") from None
    except httpx.HTTPError as error:
        raise SidecarError(f"cannot reach {shown}: {root_cause(error)[0]}; check --url") from None
    try:
        answer = reply.json()
        if reply.is_success:
            return {name: answer["event"][name] for name in ("id", "start", "text")}
        problem = redacted(str(answer["error"]), headers.values())
    except (ValueError, KeyError, TypeError):
        raise SidecarError(
            f"{shown} answered HTTP {reply.status_code}, unlike a sidecar; check --url"
        ) from None
    cure = "; give it with --token-file" if reply.status_code == httpx.codes.UNAUTHORIZED else ""
    raise SidecarError(f"{shown} refused the event: {problem}{cure}")
