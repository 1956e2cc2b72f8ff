"""`kpi-sidecar run`."""

import signal
from enum import StrEnum
from typing import Annotated

import typer

from sidecar._cli.options import ConfigFile, StateDir


class LogLevel(StrEnum):
    debug = "debug"
    info = "info"
    warning = "warning"
    error = "error"


def run(
    config: ConfigFile,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Where to serve, in place of `listen`.")
    ] = None,
    state_dir: StateDir = None,
    shard: Annotated[int | None, typer.Option(metavar="I", help="Which shard this is, from 0.")] = None,
    shards: Annotated[int, typer.Option(metavar="N", help="How many shards share the KPIs.")] = 1,
    log_level: Annotated[LogLevel, typer.Option(help="The least that is logged.")] = LogLevel.info,
) -> None:
    """Score the KPIs, and serve their metrics and the review page."""
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # a reload during the start must not end the process

    from sidecar._config.values import parse_listen
    from sidecar._service.logs import configure_logging
    from sidecar._service.sharding import Shard

    if shard is None and shards > 1:
        raise typer.BadParameter(
            f"say which of them this is, with --shard 0 to {shards - 1}", param_hint="--shards"
        )
    place = Shard(shard or 0, shards)
    if listen is not None:
        try:
            parse_listen(listen)
        except ValueError as error:
            raise typer.BadParameter(str(error), param_hint="--listen") from error

    from sidecar._service.service import Service
    from sidecar._web.serve import serve

    configure_logging(log_level)
    serve(Service(config, shard=place, listen=listen, state_dir=state_dir))
