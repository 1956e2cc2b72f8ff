"""`kpi-sidecar model`: lists the trained models, and rolls back a bad one."""

from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli.options import ConfigFile, StateDir, load_config, print_table, shown_time
from sidecar._domain.errors import SidecarError

if TYPE_CHECKING:
    from sidecar._retraining.versions import ModelVersion

model = typer.Typer(help="List the trained models, or go back to the one before.", no_args_is_help=True)


@model.command("list")
def list_models(
    config: ConfigFile,
    kpi: Annotated[str | None, typer.Option(metavar="NAME", help="Only this KPI.")] = None,
    state_dir: StateDir = None,
) -> None:
    """Show each KPI's model in use and the one before it, with their accuracy on the KPI's labels."""
    from sidecar._retraining.versions import ModelStore
    from sidecar._state.folder import StateFolder

    loaded = load_config(config, state_dir)
    kpis = [loaded.kpi(kpi)] if kpi else loaded.kpis
    folder, rows = StateFolder.attach(loaded.state_dir), []
    for each in kpis:
        versions = ModelStore(folder.kpi(each, loaded.prometheus).path).load()
        note = (
            "rolled back; stays until the labels change" if versions.rolled_back else versions.report.reason
        )
        rows.append([each.name, "in use", *_cells(versions.current), note])
        if versions.previous:
            rows.append([each.name, "previous", *_cells(versions.previous), versions.previous.reason])
    print_table(["KPI", "Model", "Trained (UTC)", "Precision", "Recall", "Preference", "Note"], rows)


@model.command()
def rollback(
    config: ConfigFile,
    kpi: Annotated[str, typer.Option(metavar="NAME", help="The KPI to roll back.")],
    state_dir: StateDir = None,
) -> None:
    """Go back to a KPI's previous model until its labels change. Run it again to undo that."""
    from sidecar._learning.admission import is_scorable
    from sidecar._retraining.versions import ModelStore
    from sidecar._state.folder import StateFolder

    loaded = load_config(config, state_dir)
    models = ModelStore(StateFolder.attach(loaded.state_dir).kpi(loaded.kpi(kpi), loaded.prometheus).path)
    previous = models.load().previous
    if previous and not is_scorable(previous.model):
        raise SidecarError(
            f"KPI {kpi}: its previous model is broken, or reads features that this release no longer has"
        )
    versions = models.roll_back()
    current = versions.current
    name = (
        f"the model of {shown_time(current.trained_at)} UTC"
        if current.model.classifiers
        else "the starter model"
    )
    until = "until its labels change" if versions.rolled_back else "again"
    typer.echo(f"{kpi} uses {name} {until}. A running service takes it up at its next step.")


def _cells(version: "ModelVersion") -> list[str]:
    estimate = version.model.estimate
    shares = ["-" if share is None else f"{share:.2f}" for share in (estimate.precision, estimate.recall)]
    return [
        shown_time(version.trained_at) if version.model.classifiers else "starter",
        *shares,
        estimate.preference,
    ]
