"""The ids of recordings, as manifests and transcripts both spell them."""

import re
from typing import Any

_WHITE_SPACE = re.compile(r"\s")
_JSON_PATHS = ("audio_filepath", "audio_file", "audio_path", "path", "audio", "wav")


def text_id(name: str) -> str:
    """Return an id as the text format has it, where a space would end it."""
    return _WHITE_SPACE.sub("_", name)


def default_id(path: str, start: float) -> str:
    """Return a path's stem. A segment that starts later also has its milliseconds."""
    name = path[max(path.rfind("/"), path.rfind("\\")) + 1 :]
    dot = name.rfind(".")
    stem = name[:dot] if dot > 0 else name
    return f"{stem}-{round(1000 * start):08}" if start else stem


def json_path(record: dict[str, Any]) -> Any:
    return next((record[key] for key in _JSON_PATHS if key in record), None)
