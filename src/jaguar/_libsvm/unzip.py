"""Reads the one data file of a zip archive."""

import os
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack

from jaguar._base.atomic import naming_errors
from jaguar._libsvm import source
from jaguar._libsvm.errors import UnreadableError
from jaguar._libsvm.files import is_left_out

ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # a member, or the end of an archive that has none

_NOTE = re.compile(
    r"(^|/)(readme|licen[cs]e|copying)(\.txt)?$|\.(md|rst|pdf|html?|docx?|rtf|names)$", re.IGNORECASE
)
_MAYBE_NOTE = re.compile(r"(^|/)(readme|licen[cs]e|copying)[^/]*$", re.IGNORECASE)
# Compressed or wide text; or, after any comments, a line of numbers or a row.
_DATA = re.compile(
    rb"\0|\A(\xef\xbb\xbf)?(\s*#.*+)*+\s*([-+\d., \t]*\d\s*$|\S*\s*\b(\d+|qid):\S)", re.MULTILINE
)
_EXAMINED_BYTES = 2**16
_ENCRYPTED = 1
_NAMES_SHOWN = 3
# The list of members is at the end, so a pipe is kept whole: up to this size in memory, then on disk.
_SPOOLED_BYTES = 2**24


def unzipped(chunks: Iterator[bytes], path: str | os.PathLike[str] | None) -> Iterator[bytes]:
    """The content of the data file. The archive is at `path`, or else in `chunks`."""
    with ExitStack() as stack:
        if path is None:
            spool = stack.enter_context(tempfile.SpooledTemporaryFile(_SPOOLED_BYTES))
            with naming_errors(tempfile.gettempdir()):
                for chunk in chunks:
                    spool.write(chunk)
        try:
            archive = stack.enter_context(zipfile.ZipFile(spool if path is None else path))
            member = stack.enter_context(archive.open(_data_file(archive)))
            while chunk := member.read(source.CHUNK_BYTES):
                yield chunk
        except (UnreadableError, MemoryError):
            raise
        except NotImplementedError as error:
            raise UnreadableError(f"this zip archive cannot be read ({error}); unpack it first") from None
        except Exception as error:  # zipfile and each of its codecs have their own.
            raise UnreadableError.broken_archive("zip") from error


def _data_file(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    files = [member for member in archive.infolist() if not member.is_dir()]
    files = [file for file in files if not is_left_out(file.filename.removeprefix("./"))] or files
    files = [file for file in files if not _is_note(archive, file)]
    if not files:
        raise UnreadableError("this zip archive holds no data file")
    if len(files) > 1:
        names = [repr(file.filename) for file in files[:_NAMES_SHOWN]] + ["..."] * (len(files) > _NAMES_SHOWN)
        raise UnreadableError(
            f"this zip archive holds {len(files):,} files ({', '.join(names)}); unpack it and choose"
        )
    if files[0].flag_bits & _ENCRYPTED:
        raise UnreadableError("this zip archive has a password; unpack it first")
    return files[0]


def _is_note(archive: zipfile.ZipFile, file: zipfile.ZipInfo) -> bool:
    """Only the content tells LICENSE-MIT from license_plates."""
    if _NOTE.search(file.filename):
        return True
    if not _MAYBE_NOTE.search(file.filename) or file.flag_bits & _ENCRYPTED:
        return False
    with archive.open(file) as member:
        return not _DATA.search(member.read(_EXAMINED_BYTES))
