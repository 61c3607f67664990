"""A journal on disk: one small file for each step, written atomically and checked when read."""

import io
import zipfile
import zlib
from pathlib import Path

import numpy as np

from jaxdice.core.errors import StorageError
from jaxdice.core.sharding import on_first_host
from jaxdice.runs.journal import Journal, Record
from jaxdice.storage.atomic import check_version, write_bytes

FORMAT_VERSION = 1


class DiskJournal(Journal):
    def __init__(self, seed: int, folder: Path) -> None:
        super().__init__(seed)
        self.folder = folder
        self.num_stored = int(on_first_host(lambda: str(self._count_files()).encode()))

    def is_stored(self, number: int) -> bool:
        return number < self.num_stored

    def store(self, number: int, record: Record) -> None:
        def write() -> None:
            buffer = io.BytesIO()
            np.savez(
                buffer, allow_pickle=False, format_version=FORMAT_VERSION, step=number, **record
            )
            write_bytes(self._path(number), buffer.getvalue())

        on_first_host(write)

    def recall(self, number: int) -> Record:
        path = self._path(number)
        try:
            data = io.BytesIO(on_first_host(path.read_bytes))
            with zipfile.ZipFile(data) as archive:
                if archive.testzip():
                    raise ValueError("a checksum does not match")
            data.seek(0)
            with np.load(data, allow_pickle=False) as arrays:
                record = dict(arrays)
            check_version(path, record.pop("format_version").item(), FORMAT_VERSION)
            if record.pop("step") != number or "elapsed" not in record:
                raise ValueError("it holds another step")
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
        ) as error:
            raise StorageError(
                f"The checkpoint {path} is damaged ({error}). Delete that file and run the same "
                "command again: the run goes on from the step before it."
            ) from None
        return record

    def _path(self, number: int) -> Path:
        return self.folder / f"step-{number:07d}.npz"

    def _count_files(self) -> int:
        count = 0
        while self._path(count).exists():
            count += 1
        # Steps after a gap followed from one that is gone, and will be computed again.
        for path in self.folder.glob("step-*.npz"):
            if path.name > self._path(count).name:
                path.unlink()
        return count
