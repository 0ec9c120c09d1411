"""The server on loopback, with the clients that real programs use."""

import asyncio
import io
import json
import os
import re
import signal
import socket
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace

import numpy as np
import openai
import pytest
import soundfile
import srt
import webvtt
from wyoming.asr import Transcribe
from wyoming.audio import AudioChunk, AudioStart, AudioStop
from wyoming.client import AsyncTcpClient
from wyoming.event import Event
from wyoming.info import Describe, Info

from tests.support import SAMPLE, SAMPLE_TEXT, SMALL_ARPA, SMALL_LEXICON, run, start
from torchdecode.base.errors import FileError, collecting_warnings
from torchdecode.recognition.config import Config
from torchdecode.serving.limits import Limits
from torchdecode.serving.server import serve

RATE = 16000
SPEECH = soundfile.read(SAMPLE, dtype="int16")[0]
KEY = "a key for tests"


@contextmanager
def serving(folder, *flags):
    (folder / "small.dict").write_text(SMALL_LEXICON)
    (folder / "small.arpa").write_text(SMALL_ARPA)
    flags = "--lexicon", folder / "small.dict", "--lm", folder / "small.arpa", "--port", 0, "--wyoming", 0, *flags
    with start("serve", *flags, env=os.environ | {"TORCHDECODE_API_KEY": KEY}) as process:
        try:
            ready = next(line for line in process.stderr if line.startswith("serving"))
            port, wyoming = map(int, re.findall(r"127\.0\.0\.1:(\d+)", ready))
            with openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key=KEY, max_retries=0) as client:
                yield SimpleNamespace(process=process, client=client, port=port, wyoming=wyoming, flags=flags[:4])
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(scratch):
    with serving(scratch, "--max-megabytes", 30, "--max-minutes", 20, "--max-requests", 6) as running:
        yield running


def wav(repeats, rate=RATE):
    soundfile.write(file := io.BytesIO(), np.tile(SPEECH, repeats), rate, format="WAV")
    return file.getvalue()


def transcribe(server, file=SAMPLE, **options):
    return server.client.audio.transcriptions.create(model="whisper-1", file=file, **options)


def wait_for_requests(server, count):
    for _ in range(1000):
        with urllib.request.urlopen(f"http://127.0.0.1:{server.port}/health") as health:
            if json.load(health)["requests"] == count:
                return
        time.sleep(0.01)
    pytest.fail(f"the server never had {count} requests")


def begin_request(server, audio, *, sends_all):
    body = b'--b\r\nContent-Disposition: form-data; name="file"; filename="a"\r\n\r\n' + audio + b"\r\n--b--\r\n"
    head = f"POST /v1/audio/transcriptions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n"
    head += f"Content-Type: multipart/form-data; boundary=b\r\nContent-Length: {len(body)}\r\n\r\n"
    connection = socket.create_connection(("127.0.0.1", server.port))
    connection.sendall(head.encode() + (body if sends_all else body[:100]))
    return connection


def test_every_response_format(server):
    assert [model.id for model in server.client.models.list()] == [server.client.models.retrieve("any").id] == ["en-us"]
    plain = transcribe(server, language="en", prompt="unused", include=["logprobs"])
    assert [one.token for one in plain.logprobs] == plain.text.split() == SAMPLE_TEXT.split()
    assert transcribe(server, response_format="text") == SAMPLE_TEXT + "\n"
    (cue,) = srt.parse(transcribe(server, response_format="srt"))
    (caption,) = webvtt.from_string(transcribe(server, response_format="vtt"))
    assert cue.content.split() == caption.text.split() == SAMPLE_TEXT.split()
    verbose = transcribe(server, response_format="verbose_json", timestamp_granularities=["word", "segment"])
    verbose = type(verbose).model_validate(verbose.to_dict())  # The client checks nothing by itself.
    assert (verbose.language, verbose.duration) == ("en", len(SPEECH) / RATE)
    assert (verbose.words[3].word, verbose.words[3].start) == ("big", pytest.approx(0.58, abs=0.03))
    assert (verbose.segments[0].start, verbose.segments[-1].end) == (verbose.words[0].start, verbose.words[-1].end)


def test_keywords_are_hotwords_of_their_request_alone(server):
    with ThreadPoolExecutor(4) as pool:
        texts = list(pool.map(lambda keywords: transcribe(server, keywords=keywords).text, [["Big News"], []] * 4))
    assert texts == [SAMPLE_TEXT.replace("big news", "Big News"), SAMPLE_TEXT] * 4


def test_streamed_events_add_up_to_the_commands_text(server, tmp_path):
    (path := tmp_path / "long.wav").write_bytes(wav(15))
    *deltas, done = transcribe(server, path, stream=True)
    assert len(deltas) > 3 and done.type == "transcript.text.done"
    assert "".join(one.delta for one in deltas) == done.text == run("transcribe", path, *server.flags)[1][5:-1]


@pytest.mark.parametrize(
    ("options", "status", "message"),
    [
        (lambda: {"file": b"not audio"}, 400, "the file: "),
        (lambda: {"file": b""}, 400, "the file is empty"),
        (lambda: {"file": ("list.m3u", f"#EXTM3U\n#EXTINF:3,\n{SAMPLE}\n".encode())}, 400, "the file: "),
        (lambda: {"file": (str(SAMPLE), str(SAMPLE).encode())}, 400, "the file: "),
        (lambda: {"file": bytes(30_000_001)}, 413, "at most 30 MB"),
        (lambda: {"file": wav(25, 1000)}, 400, "at most 20 minutes"),
        (lambda: {"language": "de"}, 400, "knows en, and not 'de'"),
        (lambda: {"response_format": "diarized_json"}, 400, "response_format must be json or"),
        (lambda: {"keywords": ["a"] * 1001}, 400, "at most 1000 keywords"),
        (lambda: {"keywords": ["\u03bd\u03ad\u03b1"], "stream": True}, 400, "cannot be guessed"),
        (lambda: {"extra_headers": {"Authorization": "Bearer wrong"}}, 401, "API key"),
    ],
)
def test_refusals_are_openais_errors(server, options, status, message):
    with pytest.raises(openai.APIStatusError) as caught:
        transcribe(server, **options())
    assert caught.value.status_code == status and message in caught.value.body["message"]
    wait_for_requests(server, 0)


def test_a_full_queue_refuses_and_clients_that_leave_free_their_places(server):
    connections = [begin_request(server, wav(200), sends_all=number < 3) for number in range(6)]
    wait_for_requests(server, 6)
    with pytest.raises(openai.RateLimitError):
        transcribe(server)
    for connection in connections:
        connection.close()
    wait_for_requests(server, 0)
    assert transcribe(server).text == SAMPLE_TEXT


def test_a_short_request_passes_a_long_one(server):
    with transcribe(server, wav(250), stream=True) as long:
        next(long)
        assert transcribe(server).text == SAMPLE_TEXT
        wait_for_requests(server, 1)  # The long one still runs.
    wait_for_requests(server, 0)


def converse(server, *events):
    async def talk():
        async with AsyncTcpClient("127.0.0.1", server.wyoming) as client:
            replies = []
            for event in events:
                if callable(event):
                    await asyncio.to_thread(event)
                elif event:
                    await client.write_event(event)
                else:
                    replies.append(await client.read_event())
            return replies

    return asyncio.run(talk())


def audio(samples):
    chunks = (AudioChunk(RATE, 2, 1, part.tobytes()).event() for part in np.array_split(samples, 50))
    return [AudioStart(RATE, 2, 1).event(), *chunks]


def test_wyoming_describes_itself_and_transcribes_one_request_after_another(server):
    named, stop = Transcribe(language="en-GB", transcript_names=["Big News"]).event(), AudioStop().event()
    info, first, second = converse(
        server, Describe().event(), None, named, *audio(SPEECH), stop, None, *audio(SPEECH), stop, None
    )
    assert Info.from_event(info).asr[0].models[0].languages == ["en"]
    assert [first.data["text"], second.data["text"]] == [SAMPLE_TEXT.replace("big news", "Big News"), SAMPLE_TEXT]


@pytest.mark.parametrize(
    ("events", "code"),
    [
        ([Transcribe(language="de").event(), AudioStart(RATE, 2, 1).event()], "unsupported_language"),
        ([AudioStart(5, 2, 1).event()], "invalid_value"),
        ([Event("audio-chunk", {"rate": RATE})], "invalid_event"),
    ],
)
def test_wyoming_answers_a_bad_request_with_an_error(server, events, code):
    (reply,) = converse(server, *events, None)
    assert (reply.type, reply.data["code"]) == ("error", code)
    wait_for_requests(server, 0)


def test_a_port_that_is_taken_is_named(server):
    status, _, (message,) = run("serve", "--port", server.port)
    assert status == 1 and f"cannot listen at port {server.port}" in message


def test_a_grammars_slots_are_answered_and_sigterm_lets_running_requests_finish(tmp_path):
    (grammar := tmp_path / "a.gram").write_text(
        "public <a> = which was the <what> of the day <GARBAGE>; <what> = big news;"
    )
    with serving(tmp_path, "--grammar", grammar) as server, ThreadPoolExecutor(1) as pool:
        assert transcribe(server).slots == {"a": SAMPLE_TEXT, "what": "big news"}
        long = pool.submit(transcribe, server, wav(40))

        def stop():
            wait_for_requests(server, 2)
            server.process.send_signal(signal.SIGTERM)

        (reply,) = converse(server, *audio(SPEECH), stop, long.result, AudioStop().event(), None)
        assert reply.data["text"] == SAMPLE_TEXT and long.result().text.count("big news") > 30
        assert server.process.wait(30) == 0


@pytest.mark.parametrize(("host", "key", "warnings"), [("192.0.2.1", "", 1), ("192.0.2.1", KEY, 0), ("::1", "", 0)])
def test_an_open_address_without_a_key_is_warned_of(monkeypatch, tmp_path, host, key, warnings):
    """The socket is a mock, and the missing model stops the server."""
    monkeypatch.setenv("TORCHDECODE_API_KEY", key)
    monkeypatch.setattr(socket, "create_server", lambda at, **_: nullcontext(SimpleNamespace(getsockname=lambda: at)))
    with collecting_warnings() as messages, pytest.raises(FileError):
        serve(Config(model=tmp_path), Limits(), host, 0, None, print)
    assert sum("anyone who can reach" in message for message in messages) == warnings
