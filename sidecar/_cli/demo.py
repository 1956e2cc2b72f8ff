"""`kpi-sidecar demo`."""

import time
from typing import Annotated

import typer


def demo(
    listen: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve the page.")
    ] = "127.0.0.1:9877",
) -> None:
    """Run the service on simulated metrics. It needs nothing else, and keeps nothing."""
    started = time.time()  # the demo's faults are timed from here, so take it before the slow imports

    from sidecar._config.values import parse_listen
    from sidecar._demo.run import run_demo
    from sidecar._service.logs import configure_logging

    try:
        parse_listen(listen)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint="--listen") from error
    configure_logging("warning")
    run_demo(listen, started, typer.echo)
