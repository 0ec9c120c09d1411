"""Makes a command's flags, `--set` and their help from the configuration, and the options that declare settings."""

import functools
import inspect
import typing
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Annotated, Any

import typer

from torchdecode.acoustic.ctc.profile import CTC_PROFILE
from torchdecode.acoustic.hmm.profile import GMM_PROFILE
from torchdecode.acoustic.neural.profile import NEURAL_PROFILE
from torchdecode.acoustic.profile import Use
from torchdecode.base.errors import ArgumentError
from torchdecode.base.settings import Declared
from torchdecode.cli.options import CONFIG_FLAGS, SET
from torchdecode.recognition.config import Config
from torchdecode.search.choice import SEARCHES

Command = Callable[..., None]

_PANEL = "Search"
_PROFILES = (("HMM", GMM_PROFILE), ("HMM", NEURAL_PROFILE), ("CTC", CTC_PROFILE))  # Whose presets the help shows.


def config_flags(*fields: str) -> Callable[[Command], Command]:
    """Give a command the flags that choose a model, and those of some more fields. It gets them as `config`.

    Under `search_flags`, that has the search's settings too.
    """
    chosen = [name for name in CONFIG_FLAGS if name in (*fields, *Config().model_keywords())]

    def decorate(command: Command) -> Command:
        def run(*, settings: Mapping[str, Any] = {}, **arguments: Any) -> None:
            config = Config(**{name: arguments.pop(name) for name in chosen}, settings=settings)
            command(**arguments, config=config)

        flags = [_parameter(name, CONFIG_FLAGS[name], getattr(Config, name)) for name in chosen]
        return _shown_as(command, run, [*flags, *_parameters_but(command, "config")])

    return decorate


def search_flags(settings: Mapping[str, Declared], flags: Iterable[str] | None = None) -> Callable[[Command], Command]:
    """Give a command a flag for some settings, by default all that ask for one, and `--set` for the others.

    The command gets what the user typed as `settings`, so that the model decides the rest.
    """
    flagged = [name for name, declared in settings.items() if declared.setting.flag] if flags is None else list(flags)
    parameters = [
        _flag(settings[name], None, show_default=_defaults(settings[name]), rich_help_panel=_PANEL) for name in flagged
    ]
    others = [declared for name, declared in settings.items() if name not in flagged]
    return functools.partial(_with_parameters, parameters=[*parameters, _set_flag(others)], settings=settings)


def plain_flags(settings: Mapping[str, Declared]) -> Callable[[Command], Command]:
    """Give a command a flag for every setting. It gets their values as `settings`."""
    parameters = [_flag(declared, declared.default) for declared in settings.values()]
    return functools.partial(_with_parameters, parameters=parameters, settings=settings)


def _with_parameters(
    command: Command, parameters: list[inspect.Parameter], settings: Mapping[str, Declared]
) -> Command:
    shown = [*_parameters_but(command, "settings"), *parameters]

    def run(**arguments: Any) -> None:
        typed = {one.name: arguments.pop(one.name) for one in parameters}
        pairs = typed.pop(SET, None) or ()
        given = {name: value for name, value in typed.items() if value is not None}
        given |= dict(_parse_pair(pair, settings, [one.name for one in shown]) for pair in pairs)
        command(**arguments, settings=given)

    return _shown_as(command, run, shown)


def _parameters_but(command: Command, name: str) -> list[inspect.Parameter]:
    return [one for one in inspect.signature(command).parameters.values() if one.name != name]


def _shown_as(command: Command, run: Command, parameters: list[inspect.Parameter]) -> Command:
    """Typer reads a function's name, help and signature."""
    functools.update_wrapper(run, command)
    run.__signature__ = inspect.Signature(sorted(parameters, key=lambda one: one.kind))  # type: ignore[attr-defined]
    run.__annotations__ = {one.name: one.annotation for one in parameters}
    return run


def _flag(declared: Declared, default: object, **display: Any) -> inspect.Parameter:
    # The options check a choice, with the same message as in Python. A count takes inf only in Python.
    kind = str if declared.choices else next(iter(typing.get_args(declared.type)), declared.type)
    names = [_flag_name(declared.name)] if declared.default is False else []  # Otherwise Typer adds --no-NAME.
    option = typer.Option(*names, help=declared.setting.help, **display)
    return _parameter(declared.name, Annotated[kind | None, option], default)


def _set_flag(settings: list[Declared]) -> inspect.Parameter:
    lines = ["A setting without a flag of its own. Repeat it for more."]
    for declared in settings:
        choices = f" One of {', '.join(declared.choices)}." if declared.choices else ""
        lines.append(f"{declared.name} ({_defaults(declared)}): {declared.setting.help}{choices}")
    option = typer.Option("--set", metavar="NAME=VALUE", help="\n\n".join(lines), rich_help_panel=_PANEL)
    return _parameter(SET, Annotated[list[str] | None, option], None)


def _parameter(name: str, annotation: object, default: object) -> inspect.Parameter:
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, annotation=annotation, default=default)


def _flag_name(name: str) -> str:
    return "--" + name.replace("_", "-")


def _defaults(declared: Declared) -> str:
    """Return "85", or "quick 400, wide 600" if the presets differ. They are for an LM and no hotwords."""
    search = next((kind.SEARCH for kind in SEARCHES if declared.name in kind.settings()), "")
    presets_by_value = defaultdict(list)
    for kind, profile in _PROFILES if search else _PROFILES[:2]:  # Isolated words need an HMM.
        use = Use(search, has_lm=True, has_grammar=False, spells=kind == "CTC", has_plain_letters=kind == "CTC")
        for name, preset in profile.presets.items() if declared.suits(kind) else ():
            settings = {**profile.isolated_defaults, **preset(use)}
            presets_by_value[as_typed(settings.get(declared.name, declared.default))].append(name)
    if len(presets_by_value) == 1:
        return next(iter(presets_by_value))
    return ", ".join(f"{'/'.join(names)} {value}" for value, names in presets_by_value.items())


def as_typed(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower()


def _parse_pair(pair: str, settings: Mapping[str, Declared], flags: Iterable[str]) -> tuple[str, Any]:
    typed, equals, text = pair.partition("=")
    name = typed.replace("-", "_")
    if name in flags:
        raise ArgumentError(f"{typed} has a flag of its own, {_flag_name(name)}")
    if not (equals and name in settings):
        raise ArgumentError(f"--set takes the name of a search setting, = and a value, got {pair!r}")
    for number in (int, float):
        with suppress(ValueError):
            return name, number(text)
    return name, {"true": True, "false": False}.get(text.lower(), text)
