"""Sphinx models, whole and broken."""

import contextlib
import importlib.metadata
import shutil
import struct
import tracemalloc

import numpy as np
import pytest
import torch
from hypothesis import given

from tests.support import SEEDS, damaged, load_samples, overwrite
from torchdecode import FileError
from torchdecode.acoustic.hmm.sphinx import parameters
from torchdecode.acoustic.hmm.sphinx.model import read_model
from torchdecode.acoustic.hmm.topology import Position
from torchdecode.base.defaults import DEFAULT, locate
from torchdecode.language.lexicon.files import read_lexicon

EN_US = locate(DEFAULT, "model")


def test_mdef_check_values(en_us_model):
    topology = en_us_model.units
    ids = {name: number for number, name in enumerate(topology.phones)}
    assert (len(ids), topology.unit_states.shape, topology.state_count) == (42, (137095, 3), 5126)
    assert [ids[name] for name in ("+NSN+", "+SPN+", "AA", "SIL", "ZH")] == [0, 1, 2, 32, 41]
    assert topology.fillers == {0, 1, 32}

    def states(phones, position):
        return list(topology.hmm(*map(ids.get, phones.split()), position).states)

    assert states("K AE T", Position.INSIDE) == [247, 274, 335]
    assert states("SIL HH AH", Position.FIRST) == [2114, 2147, 2215]
    assert states("+NSN+ AA +NSN+", Position.INSIDE) == topology.unit_states[3365].tolist()
    assert states("+NSN+ AE +NSN+", Position.INSIDE) == [9, 10, 11]
    assert topology.state_phones[[126, 1000, 5125]].tolist() == [2, 7, 41]
    rows = np.exp(topology.transitions[[2, 32], [0, 2]])
    np.testing.assert_allclose(rows, [[0.669146, 0.330854, 0, 0], [0, 0, 0.830876, 0.169124]], atol=1e-6)


def test_parameter_check_values():
    means, variances = (np.stack(parameters.read_gaussians(EN_US / name), axis=1) for name in ("means", "variances"))
    assert means.shape == variances.shape == (42, 3, 128, 13)
    np.testing.assert_allclose(means[0, 0, 0, :3], [-5.786685, -15.786927, -14.434172], atol=1e-5)
    np.testing.assert_allclose(means[2, 1, 5, :3], [5.996880, -3.198182, -16.226053], atol=1e-5)
    np.testing.assert_allclose(variances[0, 0, 0, :3], [12.937122, 35.438362, 86.561844], atol=1e-5)
    steps = np.rint(np.log(parameters.read_sendump(EN_US / "sendump")) / -0.10239488034).astype(int)
    assert (steps.shape, steps[0, :4, 0].tolist(), steps.sum()) == ((3, 128, 5126), [42, 111, 62, 100], 146_800_805)


def test_dictionary_check_values(en_us_model):
    phones = en_us_model.units.phones
    lexicon = read_lexicon(locate(DEFAULT, "lexicon"), phones)
    sizes = (134_782, 125_995) if importlib.metadata.version("pocketsphinx") == "5.0.4" else (134_860, 126_052)
    assert (len(lexicon), len({entry.word for entry in lexicon})) == sizes
    assert [" ".join(phones[p] for p in entry.phones) for entry in lexicon if entry.word == "read"] == [
        "R EH D",
        "R IY D",
    ]


def test_feature_transform_and_stream_split_are_applied(en_us_model, tmp_path):
    folder = shutil.copytree(EN_US, tmp_path / "model")
    matrix = 2 * np.roll(np.eye(39, dtype=">f4"), 13, axis=1)
    header = b"s3\nendhdr\n" + struct.pack(">5i", 0x11223344, 1, 39, 39, matrix.size)
    (folder / "feature_transform").write_bytes(header + matrix.astype(">f4").tobytes())
    with (folder / "feat.params").open("a") as file:
        file.write("\n-svspec 26-30,31-38/0-12/13-25\n")
    features, _ = read_model(folder).front_end(*load_samples())
    torch.testing.assert_close(features, 2 * en_us_model.front_end(*load_samples())[0])


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("means", lambda data: overwrite(data, data.index(b"endhdr\n") + 11, 2**31 - 1), "do not make the shape"),
        ("means", lambda data: overwrite(data, data.index(b"endhdr\n") + 15, 2**31 - 1), "bytes are claimed"),
        ("means", lambda data: overwrite(data, 5000, 12345), "checksum"),
        ("variances", lambda data: data[:5000], "cut short"),
        ("sendump", lambda data: overwrite(data, 636, 2**31 - 1), "bytes are claimed"),
        ("mdef", lambda data: overwrite(data, 16 + struct.unpack("<i", data[8:12])[0], 2**31 - 1), "bytes are claimed"),
        ("mdef", lambda data: b"", "not a Sphinx model definition"),
        ("feat.params", lambda data: b"", "the file is empty"),
        ("feat.params", lambda data: data + b"\n-agc max", "-agc max is not supported"),
        ("feat.params", lambda data: data + b"\n-nfft 2000000000", "fft_size must be"),
        ("feat.params", lambda data: data + b"\n-ncep 12", "-svspec must pick 39 of the 36"),
    ],
)
def test_broken_models_are_refused_before_memory_is_taken(tmp_path, name, change, message):
    path = shutil.copytree(EN_US, tmp_path / "model") / name
    path.write_bytes(change(path.read_bytes()))
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=f"{name}.*{message}"):
            read_model(path.parent)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()


@pytest.mark.filterwarnings("ignore::torchdecode.TorchdecodeWarning")
@pytest.mark.parametrize("model", ["an4_ci_cont", "tidigits/hmm"])
@given(seed=SEEDS)
def test_damage_to_a_model_gives_a_model_or_our_error(sphinx_data, tmp_path_factory, model, seed):
    folder = shutil.copytree(sphinx_data / model, tmp_path_factory.mktemp("damaged"), dirs_exist_ok=True)
    files = sorted(folder.iterdir())
    path = files[seed % len(files)]
    path.write_bytes(damaged(path.read_bytes(), seed, region=[100, 1500][seed % 2]))
    with contextlib.suppress(FileError):
        assert read_model(folder)(torch.ones(1, 900), torch.tensor([900]))[0].ndim == 3
    shutil.rmtree(folder)
