"""The reader's exceptions."""

_REMEDIES = {
    "multilabel": ("pass {} to allow that", "multilabel=True"),
    "zero_based": ("if the file is zero-based, pass {}", "zero_based=True"),
    "query_id": ("leave out {} to read the file without them", "query_id=True"),
    "max_features": ("renumber the features, or raise {}", "max_features"),
    "max_line_bytes": ("if the line is meant to be so long, raise {}", "max_line_bytes"),
}


class OptionError(ValueError):
    """A file that another value of the keyword `option` would let through.

    `problem` says where and what, and names no option.
    """

    def __init__(self, problem: str, option: str) -> None:
        super().__init__(problem, option)
        self.problem = problem
        self.option = option

    def __str__(self) -> str:
        return self.with_flag(_REMEDIES[self.option][1])

    def with_flag(self, flag: str) -> str:
        """The message for a caller that spells the option as `flag`, such as "--max-features"."""
        return f"{self.problem}; {_REMEDIES[self.option][0].format(flag)}"


class UnreadableError(Exception):
    """Bytes that yield no text. It is raised where the file's name is not known."""

    @classmethod
    def broken_archive(cls, codec: str) -> "UnreadableError":
        return cls(f"the {codec} archive is cut off or damaged; copy or download it again")


class LongLineError(Exception):
    """A line past the limit. It is raised where the line's number is not known."""
