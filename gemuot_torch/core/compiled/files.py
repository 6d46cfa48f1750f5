"""Compiled kernels on disk: where they are kept, and whether one is still whole and up to date.

A kernel has one file for each signature and no index, so processes that write at once cannot mix them up.
"""

import contextlib
import hashlib
import os
import re
import stat
import sys
import tempfile
import uuid
from collections.abc import Iterator
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]
# So a kernel must reach its callees through unindented imports of this form, and not through an __init__.py.
_IMPORT = re.compile(r"^from gemuot_torch\.([\w.]+) import (\([^)]*|.*)", re.MULTILINE)
_SEAL_BYTES = hashlib.sha256().digest_size


@cache
def _imports(file: Path) -> list[Path]:
    """The package's modules that `file` imports from."""
    found = []
    for module, names in _IMPORT.findall(file.read_text("utf-8")):
        path = _PACKAGE.joinpath(*module.split("."))
        found += [path.with_suffix(".py"), *(path / f"{name}.py" for name in re.findall(r"\w+", names))]
    return [path for path in found if path.is_file()]


@cache
def sources(file: Path) -> dict[Path, bytes]:
    """Every file that shapes the code of a kernel in `file`, with its hash."""
    files = [file, *(Path(__file__).with_name(name) for name in ("cache.py", "pipeline.py"))]
    for importer in files:
        files += [path for path in _imports(importer) if path not in files]
    return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:16]


def _private_temporary_folder() -> Path:
    folder = Path(tempfile.gettempdir(), f"gemuot-torch-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    # A cache holds code that will run, so nobody else may be able to write there.
    if found.st_uid != os.getuid() or not stat.S_ISDIR(found.st_mode) or found.st_mode & 0o022:
        raise PermissionError(f"{folder} is not private")
    return folder


def _places(source: Path, chosen: str) -> Iterator[Path]:
    """Where the kernels of a folder of sources may be kept, best first."""
    own = f"{source.name}_{_short_hash(str(source))}"
    if chosen:
        yield Path(chosen, own).absolute()
    yield source / "__pycache__"
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    with contextlib.suppress(RuntimeError):  # The user has no home.
        yield Path(home or Path.home() / ".cache", "gemuot-torch", own)
    if sys.platform != "win32":
        with contextlib.suppress(OSError):
            yield _private_temporary_folder() / own


@cache
def _folders(source: Path, chosen: str) -> tuple[list[Path], Path | None]:
    """The folders to read, and the one to write. Those before it may have been filled while writable."""
    readable = []
    for folder in _places(source, chosen):
        readable.append(folder)
        with contextlib.suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return readable, folder
    return readable, None


class KernelFiles:
    """The files of the kernel `name` in `source`. `chosen` is the folder that the user asks for, or ""."""

    def __init__(self, source: Path, name: str, chosen: str) -> None:
        self.name, self._stamp = f"{source.stem}.{name}", b"".join(sources(source).values())
        self._readable, self.folder = _folders(source.parent, chosen)

    def _file(self, key: str) -> str:
        return f"{self.name}-{_short_hash(key)}.nbc"

    def _seal(self, key: str, content: bytes) -> bytes:
        """Changes with the content and with the sources. Damaged machine code would crash, or be wrong."""
        return hashlib.sha256(self._stamp + self._file(key).encode() + content).digest()

    def read(self, key: str) -> bytes | None:
        for folder in self._readable:
            with contextlib.suppress(OSError):
                stored = (folder / self._file(key)).read_bytes()
                if stored[:_SEAL_BYTES] == self._seal(key, content := stored[_SEAL_BYTES:]):
                    return content
        return None

    def write(self, key: str, content: bytes) -> None:
        if self.folder is None:
            raise PermissionError("no folder for compiled kernels can be written")
        self.folder.mkdir(parents=True, exist_ok=True)
        draft = self.folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._seal(key, content) + content)
            draft.replace(self.folder / self._file(key))
        finally:
            draft.unlink(missing_ok=True)
