"""Reads the main file and its `kpi_files`, merges defaults and presets, and reports every fault."""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from sidecar._config.document import ConfigError, Document, Location, parse, read_file
from sidecar._config.files import kpi_files
from sidecar._config.kpi import NAME, KpiConfig
from sidecar._config.messages import dotted, findings, unknown_key
from sidecar._config.model import Config
from sidecar._formatting.text import printable
from sidecar._presets import PresetError, expand_preset, first_query

MAX_KPIS = 10_000
MAX_TOTAL_BYTES = 16 * 2**20
MAX_FAULTS = 20

KPI_FILE_KEYS = ["defaults", "kpis"]
OWN_KEYS = ("name", "previous_names", "preset", "selector")  # these cannot be under `defaults`

_Model = TypeVar("_Model", bound=BaseModel)


def load(path: Path | str) -> Config:
    """Files that hold secrets are not read here, because they may exist only where the service runs."""
    return _Loader(Path(path)).load()


def _merged(base: dict[str, Any], over: dict[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key; anything else replaces. An empty key undoes a default."""
    merged = {**base, **over}
    for key, value in over.items():
        if isinstance(value, dict) and isinstance(inherited := base.get(key), dict):
            if key == "headers":  # their names have no case
                replaced = {name.lower() for name in value}
                inherited = {name: each for name, each in inherited.items() if name.lower() not in replaced}
            merged[key] = {**inherited, **value}
    return merged


class _Loader:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._context = {"folder": path.absolute().parent}
        self._faults: list[str] = []
        self._bytes = 0
        self._keep_labels: tuple[str, ...] = ()
        self._kpis: list[KpiConfig] = []
        self._names: dict[str, str] = {}  # where each name, present or previous, was given

    def load(self) -> Config:
        main = self._read(self._path)
        own = {key: value for key, value in main.data.items() if key not in (*KPI_FILE_KEYS, "kpi_files")}
        config = self._validate(Config, own, main, ())
        self._keep_labels = config.keep_labels if config else ()
        defaults = self._add_kpis(main, {})
        try:
            for path in kpi_files(main):
                self._add_file(path, defaults)
        except ConfigError as error:
            self._faults.append(str(error))
        if config is None or self._faults:
            raise ConfigError("\n".join(self._faults))
        return config.model_copy(update={"kpis": tuple(self._kpis)})

    def _read(self, path: Path) -> Document:
        data = read_file(path)
        self._bytes += len(data)
        if self._bytes > MAX_TOTAL_BYTES:
            raise ConfigError(
                f"{printable(str(path), 1000)}: with it the files are larger than "
                f"{MAX_TOTAL_BYTES >> 20} MiB; divide the KPIs among several sidecars"
            )
        return parse(data, path)

    def _add_file(self, path: Path, defaults: dict[str, Any]) -> None:
        document = self._read(path)
        for key in document.data:
            if key in Config.model_fields and key not in KPI_FILE_KEYS:
                self._fault(document, (key,), f"{key}: this key belongs in the main file; move it there")
            elif key not in KPI_FILE_KEYS:
                self._fault(document, (key,), f"{dotted((key,))}: {unknown_key(key, KPI_FILE_KEYS)}")
        self._add_kpis(document, defaults)

    def _add_kpis(self, document: Document, inherited: dict[str, Any]) -> dict[str, Any]:
        """Adds the document's KPIs, and returns the defaults that applied to them."""
        defaults = self._defaults(document, inherited)
        entries = document.data.get("kpis") or []
        if not isinstance(entries, list):
            self._fault(document, ("kpis",), "kpis: this must be a list; start each KPI with `- name:`")
        elif len(self._kpis) + len(entries) > MAX_KPIS:
            message = f"kpis: there are more than {MAX_KPIS}; divide them among several sidecars"
            self._fault(document, ("kpis",), message)
        else:
            for index, entry in enumerate(entries):
                self._add_kpi(document, ("kpis", index), entry, defaults)
        return defaults

    def _defaults(self, document: Document, inherited: dict[str, Any]) -> dict[str, Any]:
        """Faulty defaults are reported once and left out, not once for every KPI."""
        own = document.data.get("defaults") or {}
        if not isinstance(own, dict):
            self._fault(document, ("defaults",), "defaults: this must be a mapping of a KPI's keys")
            return inherited
        for key in OWN_KEYS:
            if key in own:
                self._fault(document, ("defaults", key), f"defaults.{key}: set this in each KPI, not here")
        defaults = _merged(inherited, {key: value for key, value in own.items() if key not in OWN_KEYS})
        trial = {"name": "trial", "query": "trial", **defaults}
        return (
            defaults if self._validate(KpiConfig, trial, document, ("defaults",), "defaults.") else inherited
        )

    def _add_kpi(self, document: Document, at: Location, entry: Any, defaults: dict[str, Any]) -> None:
        if not isinstance(entry, dict):
            self._fault(document, at, "kpis: each KPI must be a mapping; give it `name:` and `query:`")
            return
        name = entry.get("name") or entry.get("preset")
        prefix = f"KPI {name}: " if isinstance(name, str) and NAME.fullmatch(name) else ""
        try:
            expanded = expand_preset(entry, self._keep_labels)
        except PresetError as error:
            self._fault(document, (*at, error.key), prefix + printable(str(error), 1000))
            return
        if kpi := self._validate(KpiConfig, _merged(defaults, expanded), document, at, prefix):
            kpi.keep_history_of(first_query(entry, self._keep_labels))
            self._claim(kpi.name, document, (*at, "name"), prefix)
            for previous in kpi.previous_names:
                self._claim(previous, document, (*at, "previous_names"), prefix)
            self._kpis.append(kpi)

    def _claim(self, name: str, document: Document, at: Location, prefix: str) -> None:
        """Names are unique in any case, because some file systems and Grafana's databases ignore it."""
        if first := self._names.get(name.lower()):
            self._fault(document, at, f"{prefix}{at[-1]}: {name} is taken at {first}; change one of them")
        self._names.setdefault(name.lower(), document.place(at))

    def _validate(
        self, model: type[_Model], raw: dict[str, Any], document: Document, at: Location, prefix: str = ""
    ) -> _Model | None:
        try:
            return model.model_validate(raw, context=self._context)
        except ValidationError as error:
            found = findings(error, model)
        for location, message in found:
            self._fault(document, (*at, *location), f"{prefix}{dotted(location)}: {message}")
        return None

    def _fault(self, document: Document, at: Location, message: str) -> None:
        if len(self._faults) >= MAX_FAULTS:
            faults, self._faults = self._faults, []
            raise ConfigError("\n".join([*faults, "there are more faults; mend these first"]))
        self._faults.append(f"{document.place(at)}: {message}")
