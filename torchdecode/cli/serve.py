"""torchdecode serve"""

import importlib.util
from typing import Annotated, Any

import typer

from torchdecode.base.errors import TorchdecodeError
from torchdecode.cli import console
from torchdecode.cli.flags import config_flags, search_flags
from torchdecode.recognition.config import Config
from torchdecode.search.choice import all_settings
from torchdecode.serving.limits import KEY_VARIABLE, Limits

_EXTRA = ("python_multipart", "starlette", "uvicorn", "wyoming")


def _limit(help: str) -> Any:
    return typer.Option(min=0, help=help, rich_help_panel="Limits")


@search_flags(all_settings())
@config_flags("lm", "grammar", "adaptation", "hotwords", "search", "preset", "engine", "batch_size")
def serve(
    *,
    host: Annotated[str, typer.Option(help=f"On another than loopback, set {KEY_VARIABLE}.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="For OpenAI's API. 0 takes a free one.")] = 8000,
    wyoming: Annotated[int | None, typer.Option(min=0, max=65535, metavar="PORT", help="For Home Assistant.")] = None,
    max_megabytes: Annotated[float, _limit("Of a request.")] = Limits.megabytes,
    max_minutes: Annotated[float, _limit("Of its audio.")] = Limits.minutes,
    max_requests: Annotated[int, _limit("At once, waiting or running.")] = Limits.requests,
    config: Config,
) -> None:
    """Answer clients of OpenAI's transcription API, and of the Wyoming protocol."""
    if not all(map(importlib.util.find_spec, _EXTRA)):
        raise TorchdecodeError('the server needs its extra; in the clone, run: pip install ".[serve]"')
    from torchdecode.serving import server

    limits = Limits(megabytes=max_megabytes, minutes=max_minutes, requests=max_requests)
    server.serve(config, limits, host, port, wyoming, console.say)
