"""Files that behave as pipes do."""

import io


class Pipe:
    """Gives at most `size` bytes at a time, however many are asked for."""

    def __init__(self, content, size):
        self._file = io.BytesIO(content.encode() if isinstance(content, str) else content)
        self._size = size

    def read(self, size):
        return self._file.read(min(size, self._size))
