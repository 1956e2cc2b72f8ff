"""The `kpi-sidecar` command. Each subcommand has its own module, which delays slow imports until it runs."""

import io
import sys
from collections.abc import Callable
from typing import Annotated

import typer

from sidecar import __version__
from sidecar._cli.backtest import backtest
from sidecar._cli.backup import backup, restore
from sidecar._cli.check import check
from sidecar._cli.demo import demo
from sidecar._cli.evaluate import evaluate
from sidecar._cli.events import event
from sidecar._cli.init import init
from sidecar._cli.investigate import investigate
from sidecar._cli.labels import app as labels
from sidecar._cli.model import model
from sidecar._cli.preview import preview
from sidecar._cli.run import run
from sidecar._cli.schema import schema
from sidecar._cli.suggest import suggest
from sidecar._domain.errors import SidecarError

_SERVER = "--prometheus http://localhost:9090"
# For each section of `--help`, its commands: the function, its purpose, and the arguments of an example.
_COMMANDS: dict[str, list[tuple[Callable[..., None] | typer.Typer, str, str]]] = {
    "Set up": [
        (demo, "See it work on simulated metrics.", "demo"),
        (init, "Write a first configuration.", f"init {_SERVER}"),
        (check, "Try the configuration and its queries.", "check"),
        (run, "Score the KPIs, and serve the metrics and the page.", "run"),
        (schema, "Print the configuration's JSON Schema.", "schema > schema.json"),
    ],
    "Try on the past": [
        (preview, "Show what a query would have flagged.", "preview 'sum(rate(orders_total[3m]))'"),
        (backtest, "Train and replay on CSV files or a KPI's history.", "backtest --kpi orders"),
        (evaluate, "Compare its pages with your rules' pages.", "evaluate --rules rules.yml"),
    ],
    "During an incident": [
        (investigate, "Rank the services that moved, likeliest origin first.", "investigate --start now-20m"),
        (event, "Record a deploy or another change.", "event 'cart 1.4 deployed' --match service=cart"),
    ],
    "Teach": [
        (suggest, "List the spans whose labels would help most.", "suggest --kpi orders"),
        (labels, "List, add, remove, import and export labels.", "labels list --kpi orders"),
        (model, "List the trained models, or go back one.", "model list"),
    ],
    "Keep the state": [
        (backup, "Copy the state folder into one file.", "backup state.zip"),
        (restore, "Put a backup into the state folder.", "restore state.zip"),
    ],
}
_SUBCOMMAND_EXAMPLES = {
    "labels list": "--kpi orders",
    "labels add": "--kpi orders --kind anomaly --start now-2h --end now-1h",
    "labels remove": "ID",
    "labels import": "labels.csv",
    "labels export": "> labels.csv",
    "model list": "--kpi orders",
    "model rollback": "--kpi orders",
}


def _example(arguments: str) -> str:
    return f"Example: kpi-sidecar {arguments}"


def _build() -> typer.Typer:
    app = typer.Typer(
        help="Anomaly detection for Prometheus KPIs that learns from Grafana annotations.",
        epilog="Commands read kpi-sidecar.yml unless --config names another file.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,  # Typer's tracebacks print local variables, which may hold secrets
    )
    for group, commands in _COMMANDS.items():
        for command, purpose, example in commands:
            name, epilog = example.split()[0], _example(example)
            brief = f"\b\n{purpose}\n  $ kpi-sidecar {example}"  # \b keeps the line break
            if isinstance(command, typer.Typer):
                app.add_typer(command, name=name, rich_help_panel=group, short_help=brief, epilog=epilog)
                for each in command.registered_commands:
                    path = f"{name} {each.name or getattr(each.callback, '__name__', '')}"
                    each.epilog = _example(f"{path} {_SUBCOMMAND_EXAMPLES.get(path, '')}")
            else:
                app.command(name, rich_help_panel=group, short_help=brief, epilog=epilog)(command)
    return app


app = _build()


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
