"""When two files mean the same word."""

import unicodedata


def fold(text: str) -> str:
    """Return a form to compare by, whatever the letter case and however accents are encoded. It is never shown."""
    return unicodedata.normalize("NFC", text.lower())
