"""Manifests, tables of transcripts, and score matrices."""

import contextlib
import gzip
import json
import os

import numpy as np
import pytest
import safetensors.torch
import torch
from hypothesis import given

from tests.support import SAMPLE, SEEDS, damaged, import_peer
from torchdecode import FileError
from torchdecode.audio.read import load_audio
from torchdecode.audio.sources import find_sources
from torchdecode.audio.sources.matrices import read_matrix
from torchdecode.results.files.transcripts import read_texts

pytestmark = pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")

TABLE = 'id,path,start,end,text\none,é 1.wav,,,"hello, you"\ntwo,sub/b.wav,1.5,2.25,café\n'
TABLE_ROWS = [("one", "é 1.wav", 0, None, None), ("two", "sub/b.wav", 1.5, 2.25, None)]
RECORDING = {"id": "r", "sources": [{"type": "file", "channels": [0, 1], "source": "a.wav"}], "duration": 9}
CUT = {"id": "c", "start": 1, "duration": 2, "channel": 1, "recording": RECORDING, "supervisions": [{"text": "hi"}]}
NEMO = [
    {"audio_filepath": "a.wav", "duration": 3, "text": "x"},
    {"audio_filepath": "a.wav", "offset": 4, "duration": 1},
]
MATRICES = {"a": np.arange(6, dtype=np.float32).reshape(2, 3), "b": -np.ones((1, 3))}


def json_lines(*records):
    return "".join(json.dumps(record) + "\n" for record in records)


def listed(folder, name, content):
    (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return [
        (one.id, os.path.relpath(one.path, folder), one.start, one.end, one.channel)
        for one in find_sources(folder / name)
    ]


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        (
            "list",
            '# Files\na b.wav\n"sub\\c.flac"\n',
            [("a b", "a b.wav", 0, None, None), ("c", "sub/c.flac", 0, None, None)],
        ),
        ("wav.scp", "x my file.wav\n", [("x", "my file.wav", 0, None, None)]),
        ("nemo.json", json_lines(*NEMO), [("a", "a.wav", 0, 3, None), ("a-00004000", "a.wav", 4, 5, None)]),
        (
            "cuts.jsonl.gz",
            gzip.compress(json_lines(RECORDING, CUT).encode()),
            [("r", "a.wav", 0, None, None), ("c", "a.wav", 1, 3, 1)],
        ),
        (
            "t.csv",
            "File Name|Offset|Duration (s)|Channel\na.wav|0:01:02.5|1|1",
            [("a-00062500", "a.wav", 62.5, 63.5, 1)],
        ),
        ("t.tsv", 'note\tpath\tsentence\n\ta.mp3\t"So he said\n', [("a", "a.mp3", 0, None, None)]),
    ],
    ids=["list", "kaldi", "nemo", "lhotse", "names", "tsv"],
)
def test_each_kind_with_paths_that_start_from_the_manifest(tmp_path, name, content, expected):
    assert listed(tmp_path, name, content) == expected


@pytest.mark.parametrize(
    "saved",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.replace("\n", "\r\n").encode("cp1252"),
        TABLE.replace(",", ";").replace("; you", ", you").replace("1.5", "1,5"),
        TABLE.replace(",", "\t").replace("\t you", ", you"),
        "My recordings, June\nsep=,\n,,,,\n" + TABLE.replace("\ntwo", "\n\n,,,,\ntwo"),
        TABLE.replace("id,path,start,end,text", '"ID", Audio_Path ,START,End Time,Transcript'),
    ],
    ids=["bom", "utf-16", "windows", "semicolons", "tabs", "title and blank rows", "headers"],
)
def test_a_table_as_people_save_it_is_a_manifest_and_a_transcript(tmp_path, saved):
    assert listed(tmp_path, "t.csv", saved) == TABLE_ROWS
    assert read_texts(tmp_path / "t.csv") == {"one": "hello, you", "two": "café"}


@pytest.mark.parametrize("text", ['a;hello, you\n;\nb;"so"', 'a,"hello, you",\nb,so', "// A note\na hello, you\nb so"])
def test_two_columns_of_transcripts_need_no_header(tmp_path, text):
    (path := tmp_path / "text").write_text(text)
    assert read_texts(path) == {"a": "hello, you", "b": "so"}
    path.write_text("a|1|x\nb|2|y")
    with pytest.raises(FileError, match=r"text:1: .*needs a header"):
        read_texts(path)


def test_json_manifests_are_transcripts_too(tmp_path):
    (path := tmp_path / "m.jsonl").write_text(json_lines(NEMO[0], CUT))
    assert read_texts(path) == {"a": "x", "c": "hi"}
    (path := tmp_path / "t.csv").write_text("path,start,text\na.wav,2,so")
    assert list(read_texts(path)) == [source.id for source in find_sources(path)]


def test_segments_are_read_from_their_files_and_commands_are_never_run(tmp_path):
    (tmp_path / "wav.scp").write_text(f"talk {SAMPLE}\nsly touch {tmp_path}/ran |\nweb http://localhost/a.wav\n")
    lines = ("a talk 0.5 1.25", "b talk 3 -1", "c sly 0 1", "d web 0 1", "e gone 0 1", "f talk 9 10", "g talk 1 10")
    (tmp_path / "segments").write_text("\n".join(lines))
    a, b, *bad = find_sources(tmp_path)
    whole = load_audio(SAMPLE, None, 16000)
    assert np.array_equal(load_audio(a, None, 16000), whole[8000:20000])
    assert np.array_equal(load_audio(b, None, 16000), whole[48000:])
    causes = (
        r"scp:2: sly is a shell command",
        "scp:3: .* an address",
        "segments:5: ",
        r"\(f\): .*after the",
        "ends at 10",
    )
    for source, cause in zip(bad, causes, strict=True):
        with pytest.raises(FileError, match=cause):
            load_audio(source, None, 16000)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("list", "a/x.wav\nb/x.flac", "its id 'x' is also that of"),
        ("list", "# Nothing yet", "lists no recordings"),
        ("t.csv", "file,audio\na,b", "t.csv:1: both 'file' and 'audio' could be the path"),
        ("t.csv", "a.wav,hello\n", "needs a header"),
        ("t.csv", "path,start\na.wav,1,5", "t.csv:2: 3 cells under 2 headers"),
        ("t.csv", "path;start\na.wav;1,500", "t.csv:2: .*thousands or thousandths"),
        ("t.csv", 'path,text\na.wav,"so\nb.wav,on', "never closed"),
        ("t.csv", "path,start,end\na.wav,3,2", "before it starts"),
        ("m.jsonl", '{"audio_filepath": "a.wav", "offset": NaN}', "m.jsonl:1: nan is not a time"),
        ("m.jsonl", '{"a": ' + "[" * 100_000, "nested more than 100 deep"),
        ("m.jsonl", '{"id": "a", "text": "b"}', "expected NeMo's"),
        ("m.json", '[{"audio_filepath": "a.wav"}]', "one on each line"),
        ("wav.scp", "a.wav", "wav.scp:1: expected an id and then a path"),
    ],
    ids=range(13),
)
def test_a_bad_manifest_stops_before_any_work(tmp_path, name, content, message):
    with pytest.raises(FileError, match=message):
        listed(tmp_path, name, content)


def test_audio_is_told_by_its_content(tmp_path):
    assert listed(tmp_path, "take.1.txt", SAMPLE.read_bytes()) == [("take.1", "take.1.txt", 0, None, None)]


def write_matrices(folder):
    kaldiio = import_peer("kaldiio")
    kaldiio.save_ark(str(folder / "binary.ark"), MATRICES, scp=str(folder / "feats.scp"))
    kaldiio.save_ark(str(folder / "text.ark"), MATRICES, text=True)
    safetensors.torch.save_file(
        {name: torch.tensor(one).bfloat16() for name, one in MATRICES.items()}, folder / "s.safetensors"
    )
    np.save(folder / "a.npy", MATRICES["a"][None].astype(">f2"))


@pytest.mark.parametrize("name", ["binary.ark", "text.ark", "feats.scp", "s.safetensors", "a.npy"])
def test_score_matrices_as_others_write_them(tmp_path, name):
    write_matrices(tmp_path)
    found = {source.id: read_matrix(source).tolist() for source in find_sources(tmp_path / name)}
    assert found == {key: one.tolist() for key, one in MATRICES.items() if key == "a" or name != "a.npy"}


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[print]]), allow_pickle=True)
    (tmp_path / "b.ark").write_bytes(b"key PKL\x80\x04.")
    a, b = find_sources(tmp_path)
    with pytest.raises(FileError, match=r"a\.npy: .*objects"):
        read_matrix(a)
    assert "must be binary" in str(b.refusal)


@pytest.mark.parametrize(
    "name", ["t.csv", "m.jsonl", "segments", "feats.scp", "binary.ark", "text.ark", "s.safetensors", "a.npy"]
)
@given(seed=SEEDS)
def test_damage_gives_a_result_or_our_error(scratch, name, seed):
    write_matrices(scratch)
    texts = {
        "t.csv": TABLE,
        "m.jsonl": json_lines(NEMO[0], CUT),
        "wav.scp": "r a.wav",
        "segments": "a r 0 1.5\nb r 2 3 1",
    }
    for other, text in texts.items():
        (scratch / other).write_text(text, encoding="utf-8")
    (path := scratch / name).write_bytes(damaged(path.read_bytes(), seed))
    with contextlib.suppress(FileError):
        assert all(isinstance(text, str) for text in read_texts(path).values())
    with contextlib.suppress(FileError):
        for source in find_sources(path):
            assert source.matrix is None or read_matrix(source).ndim == 2
