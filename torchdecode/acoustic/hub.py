"""Files of Hugging Face models, by name or from a folder. Only safetensors weights are read, and no code is run."""

import json
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from torchdecode.base.defaults import PathLike
from torchdecode.base.errors import FileError, file_errors

_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
EXTRACTOR_FILES = ("preprocessor_config.json", "processor_config.json")  # Versions of transformers save either.
_WEIGHTS = "model.safetensors"
_UNUSED_IN_INFERENCE = ("masked_spec_embed",)


class _UnreachableError(FileError):
    """The hub did not say whether the model has a file. A mirror does not for one that it lacks."""


def is_hub_name(name: PathLike) -> bool:
    """Whether it is `owner/model`, where `owner` is no folder here."""
    return isinstance(name, str) and bool(_HUB_NAME.fullmatch(name)) and not Path(name).parent.exists()


def refuse_nemo(name: PathLike) -> None:
    """Refuse one of NeMo's archives, or a folder that has nothing else."""
    path = Path(name)
    if path.suffix.lower() == ".nemo" or (any(path.glob("*.nemo")) and not (path / "config.json").exists()):
        script = "models/parakeet/convert_nemo_to_hf.py in the source of transformers"
        advice = f"give its name on the hub, or if you trust it, convert it with {script} and give that folder"
        raise FileError(name, f"a .nemo file holds pickled weights, which are never read; {advice}")


def fetch(name: PathLike, file: str) -> Path:
    """Return one of a model's files. The hub is asked only for one that its local cache lacks."""
    path = _fetch_if_any(name, file)
    if path is None:
        raise FileError(name, f"it has no {file}")
    return path


def fetch_optional(name: PathLike, file: str) -> Path | None:
    """Return a file that a model can do without, so that a cached model still loads without a network."""
    try:
        return _fetch_if_any(name, file)
    except _UnreachableError:
        return None


def fetch_any(name: PathLike, files: Sequence[str], extras: Sequence[str] = ()) -> Path:
    """Return the first of these that a model has. Unless one is at hand already, get the others and `extras` too."""
    if at_hand := [path for file in files if (path := _at_hand(name, file))]:
        return at_hand[0]
    for file in extras:  # First, so that an interruption does not leave them out for good.
        fetch_optional(name, file)
    found = [path for file in files if (path := fetch_optional(name, file))]
    return found[0] if found else fetch(name, files[0])


def revision(name: PathLike) -> str | None:
    """Return the commit of a hub's model that would be loaded, by which the hub's cache names its folder."""
    config = fetch_optional(name, "config.json") if is_hub_name(name) else None
    return config.parent.name if config else None


def fetch_weights(name: PathLike) -> list[Path]:
    index = None if fetch_optional(name, _WEIGHTS) else fetch_optional(name, f"{_WEIGHTS}.index.json")
    if index is None:
        if whole := _fetch_if_any(name, _WEIGHTS):  # It says so if the hub cannot be reached.
            return [whole]
        advice = "if you trust it, load it in transformers, call save_pretrained(FOLDER), and give that folder"
        raise FileError(name, f"it has no {_WEIGHTS}, and pickled weights are never read; {advice}")
    shards = {Path(shard).name for shard in read_json(index).get("weight_map", {}).values()}
    return [fetch(name, shard) for shard in sorted(shards)]


def fetch_folder(name: PathLike, folder: str) -> None:
    """Get all the files in one of a hub model's folders."""
    import huggingface_hub as hub

    try:
        hub.snapshot_download(str(name), allow_patterns=f"{folder}/*")
    except Exception as error:  # The hub and its HTTP client each have their own.
        raise FileError(name, f"cannot download {folder}/ ({_first_paragraph(error)})") from None


def read_json(path: Path) -> dict[str, Any]:
    with file_errors(path):
        content = path.read_bytes()
    try:
        settings = json.loads(content)
    except ValueError as error:
        raise FileError(path, f"not JSON: {error}") from None
    if not isinstance(settings, dict):
        raise FileError(path, "it does not hold a JSON object")
    return settings


@contextmanager
def quiet_transformers(name: str) -> Iterator[Any]:
    """Yield the package to load a model with. It shows no reports or progress bars, and its errors blame the model."""
    try:
        import transformers
    except ImportError:
        raise FileError(name, "a Hugging Face model needs transformers: install torchdecode[neural]") from None
    logging = transformers.logging
    verbosity = logging.get_verbosity()
    had_bars = logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield transformers
    except FileError:
        raise
    except Exception as error:  # The hub, the tokenizers and safetensors each have their own.
        raise FileError(name, f"cannot load the model: {_first_paragraph(error)}") from None
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def missing_weights(report: dict[str, Any]) -> list[str]:
    """Name those that transformers left at random, by its report on loading a model."""
    return sorted(key for key in report["missing_keys"] if not key.endswith(_UNUSED_IN_INFERENCE))


def _at_hand(name: PathLike, file: str) -> Path | None:
    """Look in the model's folder, or in the hub's local cache."""
    if not is_hub_name(name):
        if not Path(name).is_dir():
            raise FileError(name, "no such folder")
        return Path(name, file) if Path(name, file).is_file() else None

    import huggingface_hub as hub

    with suppress(ValueError):  # Fetching says what is wrong with the name.
        if isinstance(cached := hub.try_to_load_from_cache(str(name), file), str):
            return Path(cached)
    return None


def _fetch_if_any(name: PathLike, file: str) -> Path | None:
    if (path := _at_hand(name, file)) or not is_hub_name(name):
        return path

    import huggingface_hub as hub
    from huggingface_hub import errors

    try:
        if hub.try_to_load_from_cache(str(name), file) is not None:  # It remembers that there is no such file.
            return None
        return Path(hub.hf_hub_download(str(name), file))
    except Exception as error:  # The hub and its HTTP client each have their own.
        is_unreachable = isinstance(error, errors.LocalEntryNotFoundError)
        if isinstance(error, errors.EntryNotFoundError) and not is_unreachable:
            return None
        cause = "the hub cannot be reached, or lacks it" if is_unreachable else _first_paragraph(error)
        download = f"on a connected machine run `hf download {name} --local-dir FOLDER`"
        advice = f"{download}, then give --encoder FOLDER for an encoder, or --model FOLDER for another model"
        kind = _UnreachableError if is_unreachable else FileError
        raise kind(name, f"cannot download {file} ({cause}); {advice}") from None


def _first_paragraph(error: Exception) -> str:
    return " ".join(str(error).split("\n\n")[0].split())
