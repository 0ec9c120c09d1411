"""Understands the shell commands that only convert one audio file, as Kaldi's recipes write them. None is ever run."""

import re
import shlex
from collections.abc import Callable, Mapping
from pathlib import PurePosixPath
from typing import NamedTuple

_QUOTED = re.compile(r"'[^']*'|\"[^\"$`\\]*\"")
_SHELL_SYNTAX = re.compile(r"[$`;&<>(){}*?\[\]~#\"']")
_STANDARD_STREAMS = ("-", "/dev/stdin", "/dev/stdout", "pipe:", "pipe:0", "pipe:1")
_SECONDS = re.compile(r"(?:(?:(\d{1,4}):)?(\d{1,4}):)?(\d{1,9}(?:\.\d*)?|\.\d+)", re.ASCII)
_ANY = ".+"


class Conversion(NamedTuple):
    """What is heard of a file. A change of format, rate or depth makes no difference."""

    path: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None  # From 0.


class _Unknown(Exception):
    """The command may do more than convert."""


def understand(command: str) -> Conversion | None:
    """command: a pipeline, whose later programs must leave the sound as it is."""
    if _SHELL_SYNTAX.search(_QUOTED.sub("", command)):
        return None
    try:
        first, *later = (_one_program(shlex.split(stage)) for stage in command.removesuffix("|").split("|"))
    except (_Unknown, ValueError):
        return None
    changes_nothing = all(one == Conversion(one.path) and one.path in _STANDARD_STREAMS for one in later)
    return first if changes_nothing and first.path not in _STANDARD_STREAMS else None


def _one_program(words: list[str]) -> Conversion:
    program, *arguments = words
    reader = _READERS.get(PurePosixPath(program).name)
    if reader is None:
        raise _Unknown
    return reader(arguments)


def _cat(arguments: list[str]) -> Conversion:
    _, (path,) = _split(arguments, "", {})
    return Conversion(path)


def _flac(arguments: list[str]) -> Conversion:
    options, (path,) = _split(arguments, "-[cdsfF]+|--(stdout|decode|silent|totally-silent|force)", {})
    if not any(re.fullmatch(r"-\w*d\w*|--decode", option) for option in options):
        raise _Unknown
    return Conversion(path)


def _sph2pipe(arguments: list[str]) -> Conversion:
    options, (path,) = _split(arguments, "-[pua]", {"-f": "wav|rif", "-c": "[12]", "-t": ".*:.*"})
    start, end = options.get("-t", ":").split(":")
    channel = int(options["-c"]) - 1 if "-c" in options else None
    return Conversion(path, _seconds(start or "0"), _seconds(end) if end else None, channel)


def _sox(arguments: list[str]) -> Conversion:
    """Options come before the file that they describe, and effects after the output."""
    flags = r"-[GDRq]|-V\d?|--no-dither|--guard"
    kinds = {"-t|--type": "wav|flac|sph|mp3|ogg|vorbis|opus|aiff?|au"}
    shapes = {"-r|--rate|-b|--bits|-e|--encoding": _ANY, "-c|--channels": "1"}
    _, (path, *rest) = _split(arguments, flags, kinds, stops=True)
    _, (output, *effects) = _split(rest, f"{flags}|-[sL2]", kinds | shapes, stops=True)
    effect = r"(?:remix (?:(?P<channel>[1-9]\d?)|-)|trim (?P<start>\S+)(?: (?P<until>=?)(?P<end>[\d.:]+))?"
    effect += r"|rate(?: -[a-z])* [\d.]+k?|channels 1|dither)"
    found = re.fullmatch(f"(?:{effect} )*", "".join(f"{word} " for word in effects))
    if not found or output not in _STANDARD_STREAMS or max(effects.count("trim"), effects.count("remix")) > 1:
        raise _Unknown
    start = _seconds(found["start"] or "0")
    end = _seconds(found["end"]) + (0 if found["until"] else start) if found["end"] else None
    return Conversion(path, start, end, int(found["channel"]) - 1 if found["channel"] else None)


def _ffmpeg(arguments: list[str]) -> Conversion:
    valued = {
        "-i|-v|-loglevel|-threads|-ar|-ab|-b:a|-sample_fmt|-ss|-t|-to": _ANY,
        "-f": "wav",
        "-ac": "1",
        "-acodec|-c:a|-codec:a": r"pcm_\w+",
        "-map_channel": r"0\.0\.\d{1,2}",
        "-af|-filter:a": r"pan=(mono|1c)\|c0=c\d{1,2}",
    }
    options, (output,) = _split(arguments, "-(y|vn|sn|dn|nostdin|nostats|hide_banner|bitexact)", valued)
    if "-i" not in options or output not in _STANDARD_STREAMS:
        raise _Unknown
    start = _seconds(options.get("-ss", "0"))
    end = start + _seconds(options["-t"]) if "-t" in options else None
    if end is None and "-to" in options:  # After the input, it counts from where a seek before the input led.
        order = [name for name in options if name in ("-ss", "-i", "-to")]
        end = _seconds(options["-to"]) + (start if order == ["-ss", "-i", "-to"] else 0)
    picks = [re.split(r"\D", options[name])[-1] for name in ("-map_channel", "-af", "-filter:a") if name in options]
    return Conversion(options["-i"], start, end, int(picks[0]) if picks else None)


def _split(
    arguments: list[str], flags: str, valued: Mapping[str, str], *, stops: bool = False
) -> tuple[dict[str, str], list[str]]:
    """Return the options and the other words. `flags`, and the keys and values of `valued`, are patterns.

    stops: at the first of the other words, and return all that follows it too.
    """
    options: dict[str, str] = {}
    others: list[str] = []
    words = iter(arguments)
    for word in words:
        allowed = next((values for names, values in valued.items() if re.fullmatch(names, word)), None)
        if word == "-" or not word.startswith("-"):
            others += [word, *words] if stops else [word]
        elif re.fullmatch(flags, word):
            options[word] = ""
        elif allowed and word not in options and re.fullmatch(allowed, value := next(words, "")):
            options[word] = value
        else:
            raise _Unknown
    return options, others


def _seconds(text: str) -> float:
    if not (found := _SECONDS.fullmatch(text)):
        raise _Unknown
    hours, minutes, seconds = (float(part or 0) for part in found.groups())
    return 3600 * hours + 60 * minutes + seconds


_READERS: dict[str, Callable[[list[str]], Conversion]] = {
    "cat": _cat,
    "flac": _flac,
    "sph2pipe": _sph2pipe,
    "sox": _sox,
    "ffmpeg": _ffmpeg,
}
