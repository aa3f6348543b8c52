"""An array that is kept in a temporary file when it is large, so that memory holds only the part in use."""

import math
import shutil
import tempfile
from collections.abc import Iterator

import numpy as np

from pensionjax.core.errors import InputError

MOST_IN_MEMORY = 2**21  # numbers
BLOCK = 2**21  # numbers handled at once


class Spool:
    """Numbers of shape (scenarios, periods, series)."""

    def __init__(self, shape: tuple[int, int, int]) -> None:
        self.shape, size = shape, math.prod(shape)
        if size == 0:
            raise InputError("holds no numbers.")
        self.in_memory = np.zeros(shape) if size <= MOST_IN_MEMORY else None
        if self.in_memory is None:
            folder = tempfile.gettempdir()
            if shutil.disk_usage(folder).free < 8 * size:
                raise InputError(f"needs {8 * size / 2**30:.1f} GB free in {folder}. Set TMPDIR to a larger disk.")
            self._file = tempfile.TemporaryFile()  # noqa: SIM115 - it lives as long as this object
            self._file.truncate(8 * size)

    def __del__(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()

    def view(self) -> np.ndarray:
        """The whole array. The pages that are touched count as this process's memory only until it is dropped."""
        return np.memmap(self._file, np.float64, "r+", shape=self.shape) if self.in_memory is None else self.in_memory

    def blocks(self) -> Iterator[slice]:
        """Runs of scenarios that together make up the whole."""
        rows = max(BLOCK // math.prod(self.shape[1:]), 1)
        return (slice(start, start + rows) for start in range(0, self.shape[0], rows))
