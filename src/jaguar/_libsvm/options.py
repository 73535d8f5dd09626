"""The reader's options, checked once."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal

import numpy as np

from jaguar._base import checks
from jaguar._base.cores import available_cores

# Twenty times the width of kdd12, and room for a 30-bit hash.
MAX_FEATURES = 2**30
# A dense row of two million 17-digit values fits.
MAX_LINE_BYTES = 2**26

# One thread reads the file and joins the rows, and it cannot keep more parsers than this busy.
_MAX_DEFAULT_THREADS = 8
# The width, which may be one more than the largest index, must fit in 64 bits.
_MAX_INDEX = 2**63 - 2


@dataclass(kw_only=True)
class ReadOptions:
    """The keywords of `load_libsvm`, which describes them, and some for the package's own use."""

    n_features: int | None = None
    zero_based: bool | Literal["auto"] = "auto"
    multilabel: bool = False
    query_id: bool = False
    max_features: int = MAX_FEATURES
    max_line_bytes: int = MAX_LINE_BYTES
    n_jobs: int | None = None
    progress: bool = False

    labels: Literal["auto", "numbers", "text"] = "auto"
    """With "auto" the first rows decide."""
    known_words: Collection[str] = ()
    """Labels that make a row, and no title, when one stands alone on the first line."""
    optional_labels: bool = False
    """Whether a row may have "?" or nothing for a label. That reads as NaN, or as empty text."""
    targets: int = 1
    """The numbers that each row starts with, in their order and with commas between. They may be infinite."""
    header: bool = True
    """Whether the first line may hold counts. Not so in a part of a file."""
    labels_only: bool = False
    """Whether each line is one number, which changes how a fault is worded."""

    def __post_init__(self) -> None:
        if not isinstance(self.zero_based, bool | np.bool_) and self.zero_based != "auto":
            raise ValueError(f"zero_based must be True, False or 'auto', not {self.zero_based!r}")
        if self.n_features is not None:
            self.n_features = checks.integer("n_features", self.n_features)
        self.max_features = checks.integer("max_features", self.max_features, 1)
        self.max_line_bytes = checks.integer("max_line_bytes", self.max_line_bytes, 1)
        if self.n_jobs not in (None, -1):
            self.n_jobs = checks.integer("n_jobs", self.n_jobs, 1)

    @property
    def has_commas(self) -> bool:
        """Whether a row may start with several labels."""
        return self.multilabel or self.targets > 1

    @property
    def min_index(self) -> int:
        return 0 if self.zero_based else 1

    @property
    def max_index(self) -> int:
        return min(max(self.max_features, self.n_features or 0), _MAX_INDEX)

    @property
    def threads(self) -> int:
        if self.n_jobs is not None and self.n_jobs > 0:
            return self.n_jobs
        return min(available_cores(), _MAX_DEFAULT_THREADS)
