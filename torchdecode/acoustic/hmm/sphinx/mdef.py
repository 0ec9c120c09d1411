"""The model definition (mdef), binary or text: phones, triphones and their tied states."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from torchdecode.acoustic.hmm.topology import SILENCE, Position, Topology
from torchdecode.base.errors import FileError
from torchdecode.base.files.binary import BinaryReader
from torchdecode.base.files.text import read_lines

_PHONE = np.dtype([("sequence", "i4"), ("matrix", "i4"), ("context", "u1", 4)])
_POSITIONS = {"i": Position.INSIDE, "b": Position.FIRST, "e": Position.LAST, "s": Position.ALONE, "-": 0}
_TEXT_COUNTS = ("n_base", "n_tri", "n_state_map", "n_tied_state", "n_tied_ci_state", "n_tied_tmat")


def read_mdef(path: Path, transitions: NDArray[np.float32]) -> Topology:
    """Read the definition, and join it to its (matrix, from, to) transitions."""
    file = BinaryReader(path)
    topology = (_read_binary if file.data[:4] in (b"BMDF", b"FDMB") else _read_text)(file, transitions)
    states = topology.unit_states
    matrices = topology.unit_matrix
    length = topology.unit_states.shape[1]
    file.require(SILENCE in topology.phones, f"it has no {SILENCE} phone")
    file.require(0 <= states.min() <= states.max() < topology.state_count, "damaged: a phone has an unknown senone")
    file.require(topology.unit_context[:, 1:].max() < len(topology.phones), "damaged: a triphone has an unknown phone")
    file.require(
        0 <= matrices.min() <= matrices.max() < len(transitions) and transitions.shape[1:] == (length, length + 1),
        f"its phones of {length} states do not fit transition_matrices, of shape {transitions.shape}",
    )
    allowed = np.isfinite(transitions[np.unique(matrices)])
    file.require(not np.tril(allowed, -1).any(), "its transition_matrices go backwards, which is not supported")
    file.require(np.triu(allowed, 1).any(axis=2).all(), "its transition_matrices have a state with no way onward")
    return topology


def _read_binary(file: BinaryReader, transitions: NDArray[np.float32]) -> Topology:
    file.big_endian = file.bytes(4, "header") == b"FDMB"
    version, description_size = file.integers(2, "header")
    file.require(version == 1, f"has format version {version}, and only 1 is supported")
    file.bytes(description_size, "description")
    bases, units, length, _, state_count, _, sequence_count, _, tree_nodes, _ = file.integers(10, "counts")
    file.require(length > 0, "phones with differing numbers of states are not supported")
    file.require(0 < bases <= min(units, 256) and sequence_count > 0, "damaged: its phone counts disagree")

    names = file.data[file.offset :].split(b"\0", bases)[:bases]
    file.bytes((sum(len(name) + 1 for name in names) + 3) // 4 * 4, "phone names")
    file.bytes(8 * tree_nodes, "context tree")  # It repeats what the phone table says.
    table = file.array(_PHONE, units, "phone table")
    file.integer("senone sequences")
    sequences = file.array(np.uint16, sequence_count * length, "senone sequences").reshape(-1, length)
    known = 0 <= table["sequence"].min() <= table["sequence"].max() < sequence_count
    file.require(known, "damaged: a phone has an unknown senone sequence")

    contexts = table["context"].astype(np.int32)
    fillers = frozenset(np.flatnonzero(contexts[:bases, 0]).tolist())
    contexts[:bases] = 0
    contexts[:bases, 1] = np.arange(bases)
    return Topology(
        phones=tuple(name.decode(errors="replace") for name in names),
        fillers=fillers,
        state_count=state_count,
        unit_context=contexts,
        unit_states=sequences[table["sequence"]].astype(np.int32),
        unit_matrix=table["matrix"].astype(np.int32),
        transitions=transitions,
    )


def _read_text(file: BinaryReader, transitions: NDArray[np.float32]) -> Topology:
    lines = ((number, line.split()) for number, line in read_lines(file.path) if not line.startswith("#"))
    _, version = next(lines, (0, []))
    file.require(version == ["0.3"], "not a Sphinx model definition")

    # The counts come first, then the base phones, and then the triphones.
    counts: dict[str, int] = {}
    phones: dict[str, int] = {}
    fillers = set()
    rows: list[NDArray[np.int32]] = []
    for number, fields in lines:
        try:
            if len(counts) < len(_TEXT_COUNTS):
                count, name = fields
                counts[_TEXT_COUNTS[_TEXT_COUNTS.index(name)]] = int(count)
                continue
            base, left, right, position, attribute, matrix, *states, _ = fields
            if len(rows) < counts["n_base"]:
                phones[base] = len(rows)
                context = [0, phones[base], 0, 0]
                if attribute == "filler":
                    fillers.add(phones[base])
            else:
                context = [_POSITIONS[position], phones[base], phones[left], phones[right]]
            rows.append(np.array([*context, matrix, *states], np.int32))
            if not states or len(rows[-1]) != len(rows[0]):
                raise ValueError
        except (KeyError, ValueError, OverflowError):
            raise FileError(file.path, f"cannot read {' '.join(fields)[:60]!r} as a count or a phone", number) from None

    promised = counts.get("n_base", 0) + counts.get("n_tri", 0)
    file.require(len(rows) == promised > 0, f"the header promises {promised} phones, but there are {len(rows)}")
    file.require(len(phones) == counts["n_base"], "a base phone is defined twice")
    contexts, matrices, states_by_unit = np.split(np.stack(rows), [4, 5], axis=1)
    return Topology(
        phones=tuple(phones),
        fillers=frozenset(fillers),
        state_count=counts["n_tied_state"],
        unit_context=contexts,
        unit_states=states_by_unit,
        unit_matrix=matrices.ravel(),
        transitions=transitions,
    )
