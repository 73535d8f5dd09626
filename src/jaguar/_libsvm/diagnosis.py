"""Words the parser's faults: the token, what is wrong with it, and the likely cause."""

import re
from typing import NamedTuple

from jaguar._libsvm.errors import OptionError
from jaguar._libsvm.options import ReadOptions
from jaguar._libsvm.tokens import NUMBER, is_word
from jaguar_c.libsvm.text import MAX_WORD_BYTES, ParseFault

_ROW_FORM = "a row reads 'label index:value index:value ...'"
_TITLES = "a title or header line must start with '#'"
# So much of the line, from the faulty token on, is examined; and so much of the token is shown.
_EXAMINED_BYTES = 2000
_SHOWN_CHARACTERS = 40


class _Cause(NamedTuple):
    text: str
    option: str | None = None


def explain(fault: ParseFault, place: str, options: ReadOptions, has_words: bool) -> ValueError:
    """The error to show for a fault at `place`."""
    rest = re.split(rb"[\r\n#]", fault.after[:_EXAMINED_BYTES])[0].decode(errors="replace")
    token = re.split(r"[ \t\v\f]", rest)[0]
    match fault.kind:
        case _ if options.labels_only:
            token = (fault.before.decode(errors="replace") + rest).strip()
            cause = _Cause(f"is not a finite number; each line must hold one, and {_TITLES}")
        case "label" if has_words:
            cause = _word_cause(fault.after) or _label_cause(token, rest, options.has_commas)
        case "label" if is_word(token) and token.isprintable() and "\ufffd" not in token:
            cause = _label_cause(token, rest, options.has_commas)
        case "label":
            cause = _foreign_text(token) or _label_cause(token, rest, options.has_commas)
        case "entry" if not fault.before.strip() and re.fullmatch(f"[^0-9][^:]*:{NUMBER}", token):
            cause = _label_cause(token, rest, options.has_commas)
        case "entry":
            cause = _foreign_text(token) or _entry_cause(token, rest, fault.before)
        case "query id":
            cause = _Cause("is not a query id: that is a whole number that fits in 64 bits")
        case "no query id":
            return OptionError(f"{place}: the row has no 'qid:' after its label", "query_id")
        case "repeated index":
            cause = _Cause("repeats an index of its row; merge the two entries")
        case "index range" if re.match("0+:", token):
            cause = _Cause("has index 0, but indices were expected to start at 1", "zero_based")
        case "index range":
            cause = _Cause(f"has an index above the limit of {options.max_index:,}", "max_features")
    shown = token if len(token) <= _SHOWN_CHARACTERS else token[:_SHOWN_CHARACTERS] + "..."
    problem = f"{place}: {shown!r} {cause.text}"
    return OptionError(problem, cause.option) if cause.option else ValueError(problem)


def _foreign_text(token: str) -> _Cause | None:
    if "\x1b[" in token:
        return _Cause("has a terminal's colour codes; save the data again without them")
    if re.search(r"[\x00-\x08\x0e-\x1f\ufffd]", token):
        return _Cause("is not text; the file seems to be binary or damaged")
    if stranger := re.search(r"[^\x00-\x7f]", token):
        return _Cause(f"has the character U+{ord(stranger[0]):04X}; numbers and blanks must be plain ASCII")
    return None


def _word_cause(text: bytes) -> _Cause | None:
    token = text[:_EXAMINED_BYTES].split()[0]
    if max(map(len, token.split(b","))) > MAX_WORD_BYTES:
        return _Cause(f"is too long for a label, which has at most {MAX_WORD_BYTES} bytes")
    try:
        return _foreign_text("".join(letter for letter in token.decode() if not letter.isprintable()))
    except UnicodeDecodeError:
        return _Cause("is not in UTF-8; save the file in that encoding")


def _label_cause(token: str, rest: str, multilabel: bool) -> _Cause:
    if ":" not in rest and (rest.count(",") > 1 or ";" in rest) and not multilabel:
        if re.fullmatch(f"{NUMBER}(,{NUMBER})+", token):
            return _Cause(f"looks like CSV, but {_ROW_FORM}; or it is a list of labels", "multilabel")
        return _Cause(f"looks like CSV, but {_ROW_FORM}")
    if re.fullmatch(f"{NUMBER}(,{NUMBER})+", token) and not multilabel:
        if ":" not in rest:
            return _Cause("looks like CSV, a decimal comma or a list of labels", "multilabel")
        return _Cause("has a decimal comma, or is a list of labels", "multilabel")
    if re.match("[^:]+[,;][0-9]+:", token) and not multilabel:
        return _Cause("is not a label; blanks, not commas or semicolons, separate the parts of a row")
    if re.fullmatch(f"[^:]+:{NUMBER}", token):
        return _Cause(
            "stands where the label should: the row has no label, or its label carries a weight; "
            "weights go in a file of their own for --weights, or in sample_weight"
        )
    has_entries = re.match(r"\S+\s+([0-9]+|qid):", rest)
    if has_entries and not multilabel and "," in token and all(map(is_word, token.split(","))):
        return _Cause("is a list of labels", "multilabel")
    for label in token.split(",") if multilabel else [token]:
        if problem := _non_finite(label):
            return _Cause(f"has a label that {problem}")
    if multilabel and "," in token:
        return _Cause("is not a list of labels: those have commas, and no blanks, between them")
    if has_entries and is_word(token):
        return _Cause("is a word among labels that are numbers; mend it, or make every label a word")
    return _Cause(f"is not a label, or has no row after it; {_TITLES}")


def _entry_cause(token: str, rest: str, before: bytes) -> _Cause:
    index, colon, value = token.partition(":")
    if not colon:
        if b":" not in before and ":" not in rest:
            return _Cause(f"has no index; this looks like a dense table or a header, but {_ROW_FORM}")
        return _Cause("is not index:value; look for a stray blank, a lost line break or a cut-off file")
    if index == "qid":
        return _Cause("is out of place: a row has one query id, straight after its label")
    if re.fullmatch("-[0-9]+", index):
        return _Cause("has a negative index; indices start at 1, or at 0")
    if not re.fullmatch("[0-9]+", index):
        return _Cause("has an index that is not plain digits; features are numbered, not named")
    if not value:
        return _Cause("has no value; look for a blank after the colon, or a cut-off file")
    if re.fullmatch(r"[+-]?[0-9.]*(,[0-9]+)+(\.[0-9]*)?([eE][+-]?[0-9]+)?", value):
        return _Cause("has a comma in its value; write a decimal point, and no thousands separator")
    if re.match(f"{NUMBER}[,;]", value):
        return _Cause("is not index:value; blanks, not commas or semicolons, separate the parts of a row")
    if ":" in value:
        return _Cause("has a second colon; a blank is missing, or this is the field:index:value of LIBFFM")
    return _Cause(f"has a value that {_non_finite(value) or 'is not a number'}")


def _non_finite(text: str) -> str | None:
    if re.fullmatch(r"[+-]?(nan|na|n/a|null|none|\?)", text, re.IGNORECASE):
        return "is missing; fill it in or leave it out"
    if re.fullmatch(r"[+-]?inf(inity)?", text, re.IGNORECASE):
        return "is infinite"
    if re.fullmatch(NUMBER, text) and abs(float(text)) == float("inf"):
        return "is too large for a 64-bit float"
    return None
