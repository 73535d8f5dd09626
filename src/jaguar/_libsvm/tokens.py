"""Tells numbers, words and rubbish apart, in the few lines that Python looks at."""

import re

NUMBER = r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
# A number in quotes or with a typographer's minus is a mistake to be named, and no word.
_NUMBER_LIKE = re.compile(rf"""["']?[+\-\u2212\u2013]?(?:{NUMBER}|inf|infinity|nan)["']?""", re.IGNORECASE)


def first_label(line: bytes) -> str:
    """The first label of a line with no blank before it; empty if it has none."""
    token = line.split(maxsplit=1)[0]
    if b":" in token or token.lower() in (b"?", b"nan"):
        return ""
    return token.partition(b",")[0].decode(errors="replace")


def is_word(label: str) -> bool:
    return bool(label) and not (_NUMBER_LIKE.fullmatch(label) or re.search("[:;,]", label))
