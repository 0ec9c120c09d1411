"""What a request may ask for, and the error for one that is refused."""

from dataclasses import dataclass

from torchdecode.base.errors import TorchdecodeError

KEY_VARIABLE = "TORCHDECODE_API_KEY"
MOST_HOTWORDS = 1000
LONGEST_HOTWORD = 100  # Characters.
IDLE_SECONDS = 60.0  # That a client may send nothing, in the middle of a request.


@dataclass(frozen=True, kw_only=True)
class Limits:
    megabytes: float = 100.0
    minutes: float = 120.0
    requests: int = 64  # At once, whether they are arriving, waiting or running.

    def check_bytes(self, count: int) -> None:
        if count > self.megabytes * 1e6:
            raise Refusal(413, "request_too_large", f"a request may have at most {self.megabytes:g} MB", "file")

    def check_seconds(self, seconds: float) -> None:
        if seconds > self.minutes * 60:
            raise Refusal(400, "audio_too_long", f"the audio may last at most {self.minutes:g} minutes", "file")


class Refusal(TorchdecodeError):
    """status: HTTP's. code: for programs. param: the field that is to blame."""

    def __init__(self, status: int, code: str, message: str, param: str | None = None) -> None:
        super().__init__(message)
        self.status = status
        self.code = code
        self.param = param
