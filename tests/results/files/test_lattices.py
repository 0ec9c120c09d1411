import shutil
import subprocess

import pocketsphinx
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from tests.results.lattice.support import random_graph
from tests.support import SAMPLE, SEEDS, damaged, require
from torchdecode import FileError, read_graph, write_graph

ODD = ("'em", 'a"b', "a b", "\\", "\\101", "!NULL", "<s>", "<eps>", "#", "x=1", "é字", "%20", "&amp;", "a\nb", '"q"')
HTK = """\
VERSION=1.0
# Words are on nodes, scores are to base 10, and the nodes are out of order.
base=10 lmscale=2.0 wdpenalty=-1.0
NODES=4 LINKS=4
I=3 t=0.00 W=!NULL
I=0 t=0.90 W=!NULL
I=1 time=0.50 WORD=yes v=1
I=2 t=0.40 W="oh no"
J=0 S=3 E=1 a=-10 l=-1
J=1 S=3 E=2 a=-9 l=-2
J=2 S=1 E=0 a=-1
J=3 START=2 END=0 acoustic=-1
"""


def rows(graph):
    return [(*arc[:2], (*graph.words, None)[arc[2]], pytest.approx(arc[3:], abs=1e-5)) for arc in graph.arcs.tolist()]


def tool(*command, **options):
    require(shutil.which(command[0]), command[0])
    return subprocess.run(command, capture_output=True, check=True, **options).stdout


@given(SEEDS, st.lists(st.sampled_from(ODD) | st.text(min_size=1), min_size=1, max_size=4))
def test_graphs_survive_slf(scratch, seed, words):
    write_graph(graph := random_graph(seed, words), path := scratch / "graph.slf")
    back = read_graph(path)
    assert (back.times.tolist(), back.lm_weight) == (graph.times.tolist(), graph.lm_weight)
    assert rows(graph) == [(*row[:3], row[3].expected) for row in rows(back)]


def test_htk_files_load(tmp_path):
    (path := tmp_path / "htk.lat").write_text(HTK)
    found = [(one.text, one.score / 2.302585093) for one in read_graph(path).sentences()]
    assert found == [("yes", pytest.approx(-14)), ("oh no", pytest.approx(-15))]


def test_pocketsphinx_files_load_with_their_words_and_times(tmp_path, en_us_lm):
    peer = pocketsphinx.Decoder(loglevel="FATAL")
    peer.start_utt()
    peer.process_raw(soundfile.read(SAMPLE, dtype="int16")[0].tobytes(), full_utt=True)
    peer.end_utt()
    heard, starts = peer.hyp().hypstr, {one.word.split("(")[0]: one.start_frame / 100 for one in peer.seg()}
    peer.get_lattice().write_htk(str(path := tmp_path / "peer.slf"))
    graph = read_graph(path)
    assert graph.oracle(heard)[1] == 0
    assert starts["news"] in graph.times[graph.arcs["source"][graph.arcs["word"] == graph.words.index("news")]]
    assert "big news" in en_us_lm.rescore(graph, lm_weight=9.5).nbest(1)[0].text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("J=1 S=3 E=2", "J=1 S=0 E=1", "form a cycle"),
        ("J=1 S=3 E=2", "J=1 S=2 E=2", "form a cycle through node 2"),
        ("J=1 S=3 E=2", "J=1 S=3 E=7", ":10: node 7 is not defined"),
        ("J=1 S=3 E=2", "J=1 S=3 E=1", "expected one start node, but there are 2"),
        ("J=3 START=2 END=0 acoustic=-1\n", "", "promises 4 links, but there are 3"),
        ("a=-10", "a=nan", ":9: expected a finite number as a="),
        ("I=2", "I=1", "node 1 is defined twice"),
        (HTK, "", "not an SLF word graph"),
        (HTK, "Dear diary,", ":1: expected NAME=VALUE"),
    ],
)
def test_broken_files_name_their_fault(tmp_path, old, new, message):
    (path := tmp_path / "broken.slf").write_text(HTK.replace(old, new))
    with pytest.raises(FileError, match=rf"broken\.slf.*{message}"):
        read_graph(path)


@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
def test_damaged_files_load_or_raise_our_error(tmp_path):
    refused = 0
    for seed in range(400):
        (path := tmp_path / "damaged.slf").write_bytes(damaged(HTK.encode(), seed))
        try:
            assert read_graph(path).nbest(1)
        except FileError:
            refused += 1
    assert 0 < refused < 400


@pytest.mark.parametrize("seed", range(4))
def test_openfst_and_graphviz_read_what_we_write(tmp_path, seed):
    graph = random_graph(seed, ODD)
    write_graph(graph, tmp_path / "graph.fst.txt")
    compiled = tool("fstcompile", "--isymbols=graph.syms", "--osymbols=graph.syms", "graph.fst.txt", cwd=tmp_path)
    cost = float(tool("fstshortestdistance", "--reverse", input=compiled).split()[1])
    assert -cost == pytest.approx(graph.nbest(1)[0].score, abs=1e-3)
    write_graph(graph, tmp_path / "graph.dot")
    assert tool("dot", "-Tsvg", tmp_path / "graph.dot").count(b'class="edge"') == len(graph.arcs)


def test_an_unknown_ending_is_refused(tmp_path):
    with pytest.raises(FileError, match=r"graph\.png: the name must end in \.slf"):
        write_graph(random_graph(0), tmp_path / "graph.png")
