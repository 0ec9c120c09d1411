"""Describes what the installed torchdecode offers to programs: names, arguments, commands and flags."""

import dataclasses
import enum
import importlib
import inspect
import types
import typing

import typer

import torchdecode
from torchdecode.cli import app

MODULES = ("torchdecode", "torchdecode.trellis", "torchdecode.compat")
# Users get these from `load` or as results, so their constructors are not part of the surface.
NOT_CONSTRUCTED = {
    "Aligner",
    "Alignment",
    "CTCDecoder",
    "Decoder",
    "IsolatedRecognizer",
    "JobSummary",
    "LanguageModel",
    "Recognizer",
    "Sentence",
    "Stream",
    "Transcript",
    "Update",
    "Word",
    "WordGraph",
}


def describe_python():
    """Return {dotted name: its parameters, or None if it is not called}."""
    surface = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing = getattr(module, name)
            if inspect.isclass(thing):
                surface |= describe_class(f"{module.__name__}.{name}", thing)
            else:
                surface[f"{module.__name__}.{name}"] = parameters(thing) if callable(thing) else None
    return surface


def describe_class(path, kind):
    has_constructor = "__init__" in vars(kind) and kind.__name__ not in NOT_CONSTRUCTED
    surface = {path: parameters(kind) if has_constructor else None}
    if dataclasses.is_dataclass(kind):
        surface |= {f"{path}.{field.name}": None for field in dataclasses.fields(kind) if is_public(field.name)}
    for base in kind.__mro__:
        if base.__module__.startswith(torchdecode.__name__):
            for name in filter(is_public, vars(base)):
                member = getattr(kind, name)
                surface[f"{path}.{name}"] = parameters(member) if inspect.isroutine(member) else None
    return surface


def is_public(name):
    return name == "__call__" or not name.startswith("_")


def parameters(function):
    """Return each one as it would be written, with its kind: `lm=None KEYWORD_ONLY`."""
    return [
        f"{one.replace(annotation=one.empty)} {one.kind.name}"
        for one in inspect.signature(function).parameters.values()
    ]


def describe_commands(command=None, path="torchdecode"):
    """Return {command and flag, or the place of an argument: what it takes}."""
    command = command or typer.main.get_command(app)
    hints = typing.get_type_hints(command.callback) if command.callback else {}
    arguments = [one for one in command.params if one.param_type_name == "argument"]
    surface = {}
    for parameter in command.params:
        is_argument = parameter in arguments
        names = [f"#{arguments.index(parameter)}"] if is_argument else parameter.opts + parameter.secondary_opts
        surface |= {f"{path} {name}": describe_parameter(parameter, hints[parameter.name]) for name in names}
    for name, subcommand in getattr(command, "commands", {}).items():
        surface |= describe_commands(subcommand, f"{path} {name}")
    return surface


def describe_parameter(parameter, hint):
    """The type comes from the annotation, since each version of Typer keeps it in another place."""
    while typing.get_origin(hint) in (list, typing.Union, types.UnionType):
        hint = typing.get_args(hint)[0]
    choices = list(hint if isinstance(hint, enum.EnumType) else typing.get_args(hint))
    return {
        "takes": "choice" if choices else hint.__name__,
        "choices": choices,
        "several": parameter.multiple or parameter.nargs == -1,
        "required": parameter.required,
        "default": parameter.default if isinstance(parameter.default, str | int | float) else None,
    }
