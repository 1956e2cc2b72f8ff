"""The configuration's JSON Schema, for editors. The loader checks more than a schema can express."""

from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from sidecar._config.loader import OWN_KEYS
from sidecar._config.model import Config
from sidecar._presets import preset_names


class _ForEditors(GenerateJsonSchema):
    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def encode_default(self, dft: Any) -> Any:
        # A section's keys have their own defaults.
        return {} if hasattr(dft, "model_dump") else super().encode_default(dft)


def json_schema() -> dict[str, Any]:
    """One schema serves the main file and the `kpi_files`, so it does not require `prometheus`."""
    schema = Config.model_json_schema(schema_generator=_ForEditors)
    del schema["required"]
    for definition in schema["$defs"].values():
        required = definition.get("required", ())
        properties = definition["properties"]
        properties |= {key: _lenient(each) for key, each in properties.items() if key not in required}

    kpi = schema["$defs"]["KpiConfig"]
    kpi["anyOf"] = [{"required": kpi.pop("required")}, {"required": ["preset"]}]
    shared = {key: each for key, each in kpi["properties"].items() if key not in OWN_KEYS}
    kpi["properties"] |= {
        "preset": {"enum": preset_names(), "description": "A ready-made KPI, in place of `query`."},
        "selector": {"type": "string", "description": "Label matchers that narrow the preset's query."},
    }
    schema["properties"] |= {
        "defaults": {
            "type": "object",
            "properties": shared,
            "additionalProperties": False,
            "description": "Keys that every KPI has unless it sets them.",
        },
        "kpi_files": {
            "type": ["array", "string"],
            "items": {"type": "string"},
            "description": "More files with `kpis`, and perhaps `defaults`. They may be patterns with *.",
        },
    }
    return {"$schema": _ForEditors.schema_dialect, **schema, "title": "kpi-sidecar"}


def _lenient(key: dict[str, Any]) -> dict[str, Any]:
    """An optional key may be empty, and one word may stand for a list of one."""
    notes = {name: value for name, value in key.items() if name in ("description", "default")}
    shape = {name: value for name, value in key.items() if name not in notes}
    if "anyOf" in shape:
        return key
    return {"anyOf": [*_or_single(shape), {"type": "null"}], **notes}


def _or_single(shape: dict[str, Any]) -> list[dict[str, Any]]:
    if shape.get("type") != "array":
        return [shape]
    items = _or_single(shape["items"])
    return [{**shape, "items": {"anyOf": items}} if items[1:] else shape, items[-1]]
