"""`kpi-sidecar backup` and `restore`."""

from pathlib import Path
from typing import Annotated

import typer

from sidecar._cli.options import DEFAULT_CONFIG, StateDir, config_or_default, load_config
from sidecar._domain.errors import SidecarError

_Config = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE",
        help="The configuration, which names the state folder.",
        show_default=str(DEFAULT_CONFIG),
    ),
]


def backup(
    file: Annotated[Path, typer.Argument(help="The zip file to write.", dir_okay=False)],
    config: _Config = None,
    state_dir: StateDir = None,
) -> None:
    """Copy labels, history, models and the archive into one file. Safe while the service runs."""
    from sidecar._state.backup import back_up

    copied = back_up(_folder(config, state_dir), file)
    typer.echo(f"Wrote {file}: {file.stat().st_size / 1e6:.1f} MB. KPIs: {len(copied.kpis)}.")
    if copied.skipped:
        raise SidecarError(f"{copied.skipped[0]} is damaged and is not in the backup; keep your earlier ones")


def restore(
    file: Annotated[Path, typer.Argument(help="A file that `backup` wrote.", dir_okay=False)],
    config: _Config = None,
    state_dir: StateDir = None,
    kpi: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Only this KPI's history, models and archive. Repeatable."),
    ] = None,
) -> None:
    """Put a backup into the state folder, with the service stopped. What it replaces is kept."""
    from sidecar._state import backup

    folder = _folder(config, state_dir)
    aside = backup.restore(file, folder, kpi or [])
    typer.echo(f"Restored {file} into {folder}.")
    if aside:
        typer.echo(f"What it replaced is in {aside}: delete that when you no longer need it.")


def _folder(config: Path | None, state_dir: Path | None) -> Path:
    return state_dir or load_config(config_or_default(config), None).state_dir
