"""The JSON files of a checkpoint's folder."""

import json
from pathlib import Path
from typing import Any

from adaprox.core.errors import InputError


def read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        raise InputError(f"{path.parent} has no {path.name}, so it is no model's folder") from None
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not a JSON object: {error}") from None


def optional_json(path: Path) -> dict[str, Any]:
    return read_json(path) if path.exists() else {}
