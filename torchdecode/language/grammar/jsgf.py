"""The JSpeech Grammar Format, version 1.0."""

import functools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lark import Lark, Token, Tree, UnexpectedInput, UnexpectedToken
from lark.visitors import Transformer_NonRecursive, v_args

from torchdecode.base.errors import FileError
from torchdecode.base.files.text import read_lines
from torchdecode.language.grammar.automaton import GARBAGE, Grammar, Origin
from torchdecode.language.grammar.rules import Choice, Expansion, Reference, Repeat, Series, Tagged, Words, expand
from torchdecode.language.written.words import is_word

_SUFFIXES = (".gram", ".jsgf", ".jgram")

_LONGEST_FILE_NAME = 200  # The system would refuse even to look for a much longer one.
_SYNTAX = r"""
start: _HEADER? name? (import_ | rule)*
name: "grammar" WORD ";"
import_: "import" RULE ";"
rule: [PUBLIC] RULE "=" choice ";"
choice: alternative ("|" alternative)*
alternative: [WEIGHT] item+
?item: WORD -> word | QUOTED -> quoted | RULE -> reference | "(" choice ")" | "[" choice "]" -> optional
    | item "*" -> star | item "+" -> plus | item TAG -> tagged
PUBLIC: "public"
_HEADER.2: /#JSGF[^;\n]*;?/i
RULE: /<[^<>\s]+>/
WEIGHT: /\/(?![*\/])[^\/\n]*\//
TAG: /\{(?:[^}\\]|\\.)*\}/s
QUOTED: /"(?:[^"\\\n]|\\.)*"/
WORD: /[^\s;=|*+<>()\[\]{}\/"]+/
%ignore /\s+/
%ignore /\/\/[^\n]*/
%ignore /\/\*.*?\*\//s
"""
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)
_GRAMMAR_NAME = re.compile(r"[\w$-]+(\.[\w$-]+)*")
_MEANINGS = {"WORD": "a word", "RULE": "a <rule>", "SEMICOLON": ";", "EQUAL": "=", "RPAR": ")", "RSQB": "]"}


def read_jsgf(path: Path) -> Grammar:
    """Return the sentences of all its public rules. Other grammars are looked for beside it."""
    files = _Files()
    main = files.read(path)
    rules: dict[str, Expansion] = {}
    for file in files.in_order:  # It grows as references lead to more.
        files.imports(file)
        for reference in file.references:
            reference.name = files.resolve(reference, file)
        rules |= {file.qualified(name): expansion for name, expansion in file.rules.items()}
    if not main.public:
        raise FileError(path, "the grammar has no public rule")
    tops = [(1.0, Reference(main.qualified(name), Origin(path, line))) for name, line in main.public.items()]
    grammar = expand(rules, Choice(tops), Origin(path))
    grammar.imports = [file.path for file in files.in_order[1:]]
    return grammar


@dataclass(eq=False)
class _File:
    path: Path
    prefix: str  # Keeps its rules apart from those of other files.
    name: str = ""
    rules: dict[str, Expansion] = field(default_factory=dict)
    public: dict[str, int | None] = field(default_factory=dict)  # Each with its line.
    imports: list[Reference] = field(default_factory=list)
    references: list[Reference] = field(default_factory=list)

    def qualified(self, rule: str) -> str:
        return self.prefix + rule


class _Files:
    def __init__(self) -> None:
        self.in_order: list[_File] = []
        self._imported: dict[_File, list[tuple[str, str, _File]]] = {}

    def read(self, path: Path) -> _File:
        if known := [file for file in self.in_order if file.path.samefile(path)]:
            return known[0]
        taken = {file.prefix for file in self.in_order}
        prefix = f"{path.stem}." if taken else ""
        if prefix in taken:
            prefix = f"{path}."
        file = _parse(_File(path, prefix))
        self.in_order.append(file)
        return file

    def resolve(self, reference: Reference, file: _File) -> str:
        """Return a reference's full name: that of a rule of its own file, or else of one that it imports."""
        imported = self.imports(file)
        grammar, _, rule = reference.name.rpartition(".")
        if reference.name in file.rules:
            return file.qualified(reference.name)
        if grammar and f".{file.name}".endswith(f".{grammar}"):
            owners = {file} if rule in file.rules else set()
        else:
            owners = {other for name, own, other in imported if own == rule and grammar in ("", name, _last_part(name))}
            if grammar and not owners:  # A full name needs no import.
                other = self._find(grammar, file, reference.origin)
                owners = {other} if rule in other.public else set()
        if len(owners) > 1:
            sources = " and ".join(sorted(owner.path.name for owner in owners))
            raise reference.origin.error(f"<{reference.name}> is imported from both {sources}; name its grammar")
        if not owners:
            raise reference.origin.error(f"the rule <{reference.name}> is not defined")
        return owners.pop().qualified(rule)

    def imports(self, file: _File) -> list[tuple[str, str, _File]]:
        """Return the grammar's name, the rule and the file of everything that it imports."""
        if file not in self._imported:
            self._imported[file] = [one for line in file.imports for one in self._import(line, file)]
        return self._imported[file]

    def _import(self, line: Reference, file: _File) -> Iterator[tuple[str, str, _File]]:
        grammar, _, rule = line.name.rpartition(".")
        other = self._find(grammar, file, line.origin)
        if rule != "*" and rule not in other.public:
            raise line.origin.error(f"{other.path.name} has no public rule <{rule}>")
        return ((grammar, name, other) for name in other.public if rule in ("*", name))

    def _find(self, grammar: str, user: _File, origin: Origin) -> _File:
        """Look for a.b.c as a/b/c, a.b.c and c, beside its user and at the root of its user's package."""
        if not _GRAMMAR_NAME.fullmatch(grammar):
            raise origin.error(f"expected <grammar.rule> or <grammar.*>, but {grammar!r} cannot name a grammar")
        folders = [user.path.parent, *user.path.absolute().parents[user.name.count(".") :][:1]]
        for name in (grammar.replace(".", "/"), grammar, _last_part(grammar)):
            for path in (folder / (name + suffix) for folder in folders for suffix in _SUFFIXES):
                if len(grammar) < _LONGEST_FILE_NAME and path.is_file():
                    return self.read(path)
        raise origin.error(f"there is no file for the grammar {grammar}, such as {_last_part(grammar)}.gram")


def _last_part(name: str) -> str:
    return name.rpartition(".")[2]


@functools.cache
def _parser() -> Lark:
    return Lark(_SYNTAX, parser="lalr")


def _parse(file: _File) -> _File:
    lines = dict(read_lines(file.path))
    try:
        tree = _parser().parse("\n".join(lines.get(number + 1, "") for number in range(max(lines, default=0))))
    except UnexpectedInput as error:
        raise FileError(file.path, _describe(error), max(error.line or 1, 1)) from None
    _Builder(file).transform(tree)
    return file


def _describe(error: Any) -> str:
    if not isinstance(error, UnexpectedToken):
        return f"syntax error at {error.char!r}, which is out of place or never closed"
    found = "the end of the file" if error.token.type == "$END" else repr(error.token.value[:40])
    wanted = [meaning for name, meaning in _MEANINGS.items() if name in error.accepts]
    hint = "; is a ; missing before this rule?" if found == "'='" else f"; expected {' or '.join(wanted)}"
    return f"syntax error at {found}{hint if wanted else ''}"


@v_args(inline=True)
class _Builder(Transformer_NonRecursive[Token, None]):
    """Fills in a file from its syntax tree. There is a method for each kind of node."""

    def __init__(self, file: _File) -> None:
        super().__init__(visit_tokens=False)
        self._file = file

    def transform(self, tree: Tree[Token]) -> None:
        self._defines_garbage = any(rule.children[1] == GARBAGE for rule in tree.find_data("rule"))
        try:
            super().transform(tree)
        except Exception as error:
            raise getattr(error, "orig_exc", error) from None  # Lark wraps ours.

    def _origin(self, token: Token) -> Origin:
        return Origin(self._file.path, token.line)

    def name(self, word: Token) -> None:
        self._file.name = word.value

    def import_(self, name: Token) -> None:
        self._file.imports.append(Reference(name[1:-1], self._origin(name)))

    def rule(self, public: Token | None, name: Token, expansion: Expansion) -> None:
        if name[1:-1] in self._file.rules or name in ("<NULL>", "<VOID>"):
            raise self._origin(name).error(f"the rule {name} is already defined")
        self._file.rules[name[1:-1]] = expansion
        if public:
            self._file.public[name[1:-1]] = name.line

    def choice(self, *alternatives: tuple[float, Expansion]) -> Expansion:
        return Choice(alternatives)

    def alternative(self, weight: Token | None, *items: Expansion) -> tuple[float, Expansion]:
        try:
            value = float(weight.strip("/ ").rstrip("fFdD")) if weight else 1.0
        except ValueError:
            value = math.nan
        if weight and not 0 <= value < 1e100:
            raise self._origin(weight).error(f"the weight {weight[:40]} is not a number from 0 up")
        return value, Series(items) if len(items) > 1 else items[0]

    def word(self, word: Token) -> Expansion:
        return Words([word.value] * is_word(word.value), self._origin(word))

    def quoted(self, text: Token) -> Expansion:
        return Words(list(filter(is_word, _ESCAPE.sub(r"\1", text[1:-1]).split())), self._origin(text))

    def reference(self, name: Token) -> Expansion:
        if name in ("<NULL>", "<VOID>"):
            return Words([], self._origin(name)) if name == "<NULL>" else Choice([])
        if name == GARBAGE and not self._defines_garbage:
            return self.star(Words([GARBAGE], self._origin(name)))
        reference = Reference(name[1:-1], self._origin(name))
        self._file.references.append(reference)
        return reference

    def optional(self, part: Expansion) -> Expansion:
        return Choice([(1.0, part), (1.0, Words([], Origin(self._file.path)))])

    def star(self, part: Expansion) -> Expansion:
        return self.optional(Repeat(part))

    def plus(self, part: Expansion) -> Expansion:
        return Repeat(part)

    def tagged(self, part: Expansion, tag: Token) -> Expansion:
        return Tagged(part, _ESCAPE.sub(r"\1", tag[1:-1]).strip())
