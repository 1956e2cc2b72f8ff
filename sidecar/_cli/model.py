"""`kpi-sidecar model`: the models that labels have taught, and the way back from a bad one."""

from typing import TYPE_CHECKING, Annotated

import typer

from sidecar._cli.options import ConfigFile, StateDir, load_config, print_table, shown_time
from sidecar._errors import SidecarError

if TYPE_CHECKING:
    from sidecar._state.models import ModelVersion

model = typer.Typer(help="List the trained models, or go back to the one before.", no_args_is_help=True)


@model.command("list")
def list_models(
    config: ConfigFile,
    kpi: Annotated[str | None, typer.Option(metavar="NAME", help="Only this KPI.")] = None,
    state_dir: StateDir = None,
) -> None:
    """Show each KPI's model in use and the one before it, with their accuracy on held-out labels."""
    from sidecar._state.folder import StateFolder

    loaded = load_config(config, state_dir)
    kpis = [loaded.kpi(kpi)] if kpi else loaded.kpis
    folder, rows = StateFolder.attach(loaded.state_dir), []
    for each in kpis:
        shelf = folder.kpi(each, loaded.prometheus).models.load()
        note = "rolled back; stays until the labels change" if shelf.rolled_back else shelf.report.reason
        rows.append([each.name, "in use", *_cells(shelf.current), note])
        if shelf.previous:
            rows.append([each.name, "previous", *_cells(shelf.previous), shelf.previous.reason])
    print_table(["KPI", "Model", "Trained (UTC)", "Precision", "Recall", "Preference", "Note"], rows)


@model.command()
def rollback(
    config: ConfigFile,
    kpi: Annotated[str, typer.Option(metavar="NAME", help="The KPI to roll back.")],
    state_dir: StateDir = None,
) -> None:
    """Go back to a KPI's previous model until its labels change. Run it again to undo that."""
    from sidecar._retraining.kpi_model import is_scorable
    from sidecar._state.folder import StateFolder
    from sidecar._state.models import is_learned

    loaded = load_config(config, state_dir)
    models = StateFolder.attach(loaded.state_dir).kpi(loaded.kpi(kpi), loaded.prometheus).models
    previous = models.load().previous
    if previous and not is_scorable(previous.model):
        raise SidecarError(f"KPI {kpi}: its previous model reads features that this release no longer has")
    shelf = models.roll_back()
    current = shelf.current
    name = (
        f"the model of {shown_time(current.trained_at)} UTC"
        if is_learned(current.model)
        else "the starter model"
    )
    until = "until its labels change" if shelf.rolled_back else "again"
    typer.echo(f"{kpi} uses {name} {until}. A running service takes it up at its next step.")


def _cells(edition: "ModelVersion") -> list[str]:
    from sidecar._state.models import is_learned

    estimate = edition.model.estimate
    shares = ["-" if share is None else f"{share:.2f}" for share in (estimate.precision, estimate.recall)]
    return [
        shown_time(edition.trained_at) if is_learned(edition.model) else "starter",
        *shares,
        estimate.preference,
    ]
