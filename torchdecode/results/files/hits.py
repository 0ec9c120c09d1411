"""Keyword hits as text and as JSON Lines."""

from torchdecode.base.files.ids import text_id
from torchdecode.results.records import Hit, Spotted


def format_hit(hit: Hit) -> str:
    return f"{hit.start:.2f} {hit.end:.2f} {hit.confidence:.3f} {hit.keyword}"


def format_text(spotted: Spotted) -> str:
    return "\n".join(f"{text_id(spotted.id or '')} {format_hit(hit)}" for hit in spotted.hits)
