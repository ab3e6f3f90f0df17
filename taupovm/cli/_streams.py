"""Standard streams that cannot stop the work."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from typing import Any, TextIO, cast

from taupovm.errors import ExecutionError


@contextmanager
def tolerant_streams() -> Iterator[None]:
    with (
        redirect_stdout(cast(TextIO, _Tolerant(sys.stdout))),
        redirect_stderr(cast(TextIO, _Tolerant(sys.stderr))),
    ):
        yield


class _Tolerant:
    """Escapes what the terminal cannot show, and goes quiet once a reader such as `head` has left."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream or io.StringIO()  # None if the shell has closed it.

    def write(self, text: str) -> int:
        with self._guard():
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                encoding = self._stream.encoding
                self._stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        with self._guard():
            self._stream.flush()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    @contextmanager
    def _guard(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            # Python flushes again as it exits, and would complain again.
            with open(os.devnull, "wb") as nowhere:  # noqa: PTH123
                os.dup2(nowhere.fileno(), self._stream.fileno())
            if not isinstance(error, BrokenPipeError):
                raise ExecutionError(
                    f"cannot print the output: {error.strerror}. Send it to another place."
                ) from error
