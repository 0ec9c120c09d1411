"""Write the types of `**settings` from the options that declare them, since mypy cannot derive the one from the other.

    python scripts/write_keywords.py

Run it after adding a setting. A test fails while the files are out of date.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

from torchdecode.base.settings import Declared
from torchdecode.search.choice import all_settings
from torchdecode.search.isolated.options import SyllabicOptions
from torchdecode.training.options import TrainOptions

PACKAGE = Path(__file__).parent.parent / "torchdecode"
HEADER = '''"""The keywords that `**settings` takes, for editors and mypy. Written by scripts/write_keywords.py."""

from typing import Literal, TypedDict
'''


def annotation(declared: Declared) -> str:
    if declared.choices:
        return "Literal[" + ", ".join(f'"{choice}"' for choice in declared.choices) + "]"
    return declared.type.__name__ if isinstance(declared.type, type) else str(declared.type)


def typed_dict(name: str, bases: str, settings: Iterable[Declared]) -> str:
    lines = [f"    {declared.name}: {annotation(declared)}" for declared in settings] or ["    pass"]
    return "\n".join(["", "", f"class {name}({bases}, total=False):", *lines, ""])


def only(topology: str | None) -> list[Declared]:
    return [declared for declared in all_settings().values() if declared.setting.only == topology]


def modules() -> Mapping[Path, str]:
    searches = [
        typed_dict("SharedSettings", "TypedDict", only(None)),
        typed_dict("HmmSettings", "SharedSettings", only("HMM")),
        typed_dict("CtcSettings", "SharedSettings", only("CTC")),
        typed_dict("SearchSettings", "HmmSettings, CtcSettings", []),
        typed_dict("SyllabicSettings", "TypedDict", SyllabicOptions.settings().values()),
    ]
    training = typed_dict("TrainSettings", "TypedDict", TrainOptions.settings().values())
    return {
        PACKAGE / "search" / "setting_types.py": HEADER + "".join(searches),
        PACKAGE / "training" / "setting_types.py": HEADER + training,
    }


if __name__ == "__main__":
    for path, text in modules().items():
        path.write_text(text)
