"""Turns the PTX of a kernel into numbered registers and instructions."""

import re
from ctypes import Structure, c_char_p, c_int, c_void_p

SPECIAL_REGISTERS = ["%tid.x", "%laneid", *(f"%{name}.{axis}" for name in ("ctaid", "nctaid") for axis in "xyz")]
_SPACES = {"global": 0, "shared": 1, "local": 2, "param": 3}
_NO_EFFECT = re.compile(r"fence|membar|createpolicy|prefetch|nanosleep|bar\.warp|cp\.async\.(commit|wait)")
_UNNAMED = re.compile(  # The modifiers that become fields of the instruction, or that change nothing here.
    r"\.(global|shared(::cta)?|local|param|r[nzmp]|[vx][124]|sync|aligned|approx|full|(no)?ftz|volatile"
    r"|weak|relaxed|acquire|release|acq_rel|cta|gpu|sys|c[agsv]|lu|nc|w[bt]|L[12]::\w+)(?=\.|$)"
)


class Instruction(Structure):
    """Mirrors the struct in machine.h."""

    _fields_ = (
        *((name, c_char_p) for name in ("name", "text", "source")),
        *((name, c_int) for name in ("guard", "negated", "space", "rounding", "collective", "ordered", "width")),
        *(("output_count", c_int), ("outputs", c_int * 4), ("inputs", c_int * 12), ("run", c_void_p)),
    )


class Kernel:
    """Holds `code`, and the `initial` value of each register. Constants and labels are registers too."""

    def __init__(self, ptx: str) -> None:
        head, body = ptx.partition(".entry")[2].partition("// -- End function")[0].split("{", 1)
        self.warps = int(re.findall(r"\.(?:req|max)ntid (\d+)", head)[0]) // 32
        self.local_bytes = sum(map(int, re.findall(r"__local_depot\d+\[(\d+)\]", body)))
        self._symbols = {name: place for place, name in enumerate(re.findall(r"\w+_param_\d+", head))}
        self._symbols |= dict.fromkeys(["global_smem", *re.findall(r"__local_depot\d+", body)], 0)
        self._declared = {"_", *re.findall(r"[%\w]+", " ".join(re.findall(r"\.reg\s+\.\w+([^;<]*)", body)))}
        self._registers: dict[str | int, int] = {name: place for place, name in enumerate(SPECIAL_REGISTERS)}
        statements = self._split(body, dict(re.findall(r'\.file\s+(\d+)\s+"(.*?)"', ptx)))
        self.code = (Instruction * len(statements))(*(self._decode(*statement) for statement in statements))
        self.initial = [key if isinstance(key, int) else 0 for key in self._registers]

    def _split(self, body: str, files: dict[str, str]) -> list[tuple[str, str]]:
        """Return each statement with its source line, and note where the labels point."""
        # Within inline assembly, each .loc names a line further down than the last, so only the one before it is true.
        body = re.sub(r"(?s)// begin inline asm.*?// end", lambda block: re.sub(r"\.loc\s.*", "", block[0]), body)
        statements = []
        source = "an unknown line"
        for piece in re.sub(r"(\.loc\s.*|[$\w]+:(?=\s|\}))", r"\1;", re.sub(r"//.*", "", body)).split(";"):
            text = " ".join(piece.split()).lstrip("{} ")
            if places := re.findall(r"(?:^\.loc|inlined_at) (\d+) (\d+)", text):
                source = " called from ".join(f"{files[file]}:{line}" for file, line in places)
            elif text.endswith(":"):
                self._symbols[text[:-1]] = len(statements)
            elif text and not text.startswith("."):
                statements.append((text, source))
        return statements

    def _register(self, operand: str) -> int:
        key: str | int = operand
        if operand in self._symbols:
            key = self._symbols[operand]
        elif re.fullmatch(r"0[fd][0-9A-F]+|-?(0x\w+|\d+)U?", operand):
            key = int(re.sub("^0[fd]", "0x", operand).rstrip("U"), 0) % 2**64
        elif operand not in SPECIAL_REGISTERS and not {operand, operand.rstrip("0123456789")} & self._declared:
            raise LookupError(operand)
        return self._registers.setdefault(key, len(self._registers))

    def _decode(self, text: str, source: str) -> Instruction:
        negated, guard, opcode, rest = re.findall(r"(?:@(!?)(\S+) )?(\S+) ?(.*)", text)[0]
        name = _name(opcode, rest)
        modifiers = opcode.replace("::cta", "").split(".")
        outputs, inputs = ([], []) if name in ("nop", "trap") else _operands(name, rest)
        width = next((int(word[1]) for word in modifiers if re.fullmatch(r"[vx]\d", word)), 1)
        if name.startswith("mov.") and len(inputs) > 1:
            name = name.replace("mov", "mov.join")
            width = len(inputs)
        if name == "cp.async" and len(inputs) - ("cache_hint" in opcode) == 5:
            inputs.insert(5, inputs[4])  # Without a size of the source, all of it is copied.
        made = Instruction(name.encode(), text.encode(), source.encode(), self._register(guard) if guard else -1)
        made.negated = bool(negated)
        made.width = width
        made.collective = "sync" in modifiers
        made.space = next((_SPACES[word] for word in modifiers if word in _SPACES), 0)
        made.rounding = "nzmp".index([*re.findall(r"\.r([nzmp])i?\.", opcode), "n"][0])
        made.ordered = bool({"atom", "red", "volatile", "relaxed", "acquire", "release"} & {*modifiers})
        try:
            made.output_count = len(outputs)
            made.outputs = tuple(map(self._register, outputs))
            made.inputs = tuple(map(self._register, inputs))
        except LookupError as operand:  # Stops the kernel only if it is reached, as unknown instructions do.
            made.name = f"{name} with the operand {operand} (see also ptx.py)".encode()
        return made


def _name(opcode: str, operands: str) -> str:
    """Return the key into instructions.h: `atom.global.gpu.acq_rel.cas.b64` becomes `atom.cas.u64`."""
    if _NO_EFFECT.match(opcode):
        return "nop"
    if re.search(r"\bassert(Func|File|Message)_\d|__assertfail", operands):
        return "trap"
    name = _UNNAMED.sub("", opcode.replace("bra.uni", "bra"))
    for old, new in ((r"^red\.", "atom."), (r"\.r[nzmp]i\.", ".round."), (r"\.b(?=\d)", ".u"), (r"\.pred$", ".u32")):
        name = re.sub(old, new, name)
    return name


def _operands(name: str, text: str) -> tuple[list[str], list[str]]:
    """Return the outputs and the inputs. An address gives two inputs, its base and its offset."""
    text = re.sub(r"\[([^]+]*)\]", r"[\1+0]", text)
    groups = [re.findall(r"[^\s,{}\[\]|+]+", group) for group in re.findall(r"\{.*?\}|\[.*?\]|[^,\s][^,]*", text)]
    outputs = groups.pop(0) if groups and name not in ("bra", "bar") and not text.startswith("[") else []
    return outputs, [operand for group in groups for operand in group]
