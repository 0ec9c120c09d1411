"""torchdecode cache"""

import tempfile
from collections import defaultdict
from typing import Annotated

import typer

from torchdecode.base.errors import FileError, file_errors
from torchdecode.base.storage import first_run
from torchdecode.cli.flags import config_flags
from torchdecode.recognition.config import Config
from torchdecode.search.choice import search_names

app = typer.Typer(help="Fill, show or clear the cache of compiled kernels and search networks.", no_args_is_help=True)


@app.command()
@config_flags("lm")
def fill(
    *,
    config: Config,
    everything: Annotated[bool, typer.Option("--all", help="Also the other searches, and isolated.")] = False,
) -> None:
    """Do now what the first transcribe, listen, align and spot would, such as while building a container image."""
    from torchdecode.base.storage import cache

    try:
        cache.folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache.folder()).close()
    except OSError:
        raise FileError(cache.folder(), "it cannot be written to; name another folder in TORCHDECODE_CACHE") from None
    searches = search_names() if everything else ()
    first_run.fill(lm=config.lm, searches=searches, isolated=everything, **config.model_keywords())
    show()


@app.command()
def show() -> None:
    """Print the folder, and the number and size of each kind of entry."""
    from torchdecode.base.storage import cache

    sizes = defaultdict(list)
    for file in cache.own_files():
        if file.suffix == ".cache":
            with file_errors(file):
                sizes[file.name.partition("-")[0]].append(file.stat().st_size)
    sizes["in all"] = [size for own in sizes.values() for size in own]
    print(cache.folder())
    for kind, own in sizes.items():
        print(f"{len(own):5} {kind:10} {sum(own) / 1e6:9.1f} MB")


@app.command()
def clear() -> None:
    """Remove every entry. Other files in the folder stay."""
    from torchdecode.base.storage import cache

    for file in cache.own_files():
        with file_errors(file):
            file.unlink(missing_ok=True)
    show()
