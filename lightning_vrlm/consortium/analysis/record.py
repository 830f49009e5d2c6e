"""analysis.json, which docs/report.md describes."""

import json
import math
from pathlib import Path
from typing import Any

VERSION = 1


def to_json(analysis: dict[str, Any]) -> str:
    def finite(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: finite(each) for key, each in value.items()}
        if isinstance(value, list):
            return list(map(finite, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps(finite(analysis), indent=1) + "\n"


def load(path: Path) -> dict[str, Any]:
    """Empty for a run that wrote none."""
    found = json.loads(path.read_text(encoding="utf-8")) if path.exists() else {}
    if found.get("version", VERSION) > VERSION:
        raise ValueError(f"{path} was written by a later lightning-vrlm. Upgrade it.")
    return found
