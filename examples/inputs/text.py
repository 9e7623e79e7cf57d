"""Text files, in the encodings that editors save them in."""

from pathlib import Path


def read_text(path: Path) -> str:
    raw = Path(path).read_bytes()
    return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        hint = ". Write decimals with a point, and separate numbers by spaces" * ("," in word)
        raise ValueError(f"{word!r} is not a number{hint}") from None
