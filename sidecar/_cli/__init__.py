"""The `kpi-sidecar` command. Each subcommand has its own module, which imports its work lazily."""

import io
import sys
from typing import Annotated

import typer

from sidecar import __version__
from sidecar._cli.backtest import backtest
from sidecar._cli.backup import backup, restore
from sidecar._cli.check import check
from sidecar._cli.demo import demo
from sidecar._cli.init import init
from sidecar._cli.labels import app as labels
from sidecar._cli.model import model
from sidecar._cli.run import run
from sidecar._cli.schema import schema
from sidecar._cli.suggest import suggest
from sidecar._errors import SidecarError

app = typer.Typer(
    help="Anomaly detection for Prometheus KPIs that learns from Grafana annotations.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,  # its tracebacks print local variables, which may hold secrets
)
app.command()(run)
app.command()(demo)
app.command()(check)
app.command()(init)
app.command()(backtest)
app.command()(schema)
app.add_typer(labels, name="labels")
app.command()(suggest)
app.add_typer(model, name="model")
app.command()(backup)
app.command()(restore)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"kpi-sidecar {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a label's text may not fit the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="kpi-sidecar")
    except SidecarError as error:
        typer.echo(f"error: {error}", err=True)
        sys.exit(1)
