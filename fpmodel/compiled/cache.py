"""numba's cache on disk, in a form for which any failure is only a miss."""

import hashlib
import pickle
import uuid
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

FOLDERS = ("compiled", "amcem/samplers")


class LoopCache(FunctionCache):
    """One file for each signature, which ends in a digest of its content and of its sources.

    numba's own has an index that it writes before the code. If the second write fails, the index
    vouches for whatever code was there before.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        # numba looks at a loop's own file only, though the code of those it calls is in its cache.
        self._stamp = numba.__version__, self._impl.locator.get_source_stamp(), _digest_of_sources()

    def load_overload(self, signature: Any, context: Any) -> Any:
        context.refresh()
        key = self._index_key(signature, context.codegen())
        with suppress(OSError):
            saved = self._path(key).read_bytes()
            content = saved[: -hashlib.sha256().digest_size]
            if saved == self._sealed(key, content):
                return self._impl.rebuild(context, pickle.loads(content))
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        if not self._impl.check_cachable(result):
            return
        key = self._index_key(signature, result.codegen)
        draft = self._path(key).with_name(f"{uuid.uuid4().hex}.tmp")
        try:
            draft.write_bytes(self._sealed(key, dumps(self._impl.reduce(result))))
            draft.replace(self._path(key))
        except OSError:
            with suppress(OSError):
                draft.unlink()

    def _path(self, key: Any) -> Path:
        """Without the loop's bytecode, so that an edited loop takes the old one's place."""
        signature, processor, _ = key
        name = hashlib.sha256(repr((signature, processor)).encode()).hexdigest()[:16]
        return Path(self.cache_path, f"{self._impl.filename_base}.{name}.nbc")

    def _sealed(self, key: Any, content: bytes) -> bytes:
        return content + hashlib.sha256(repr((self._stamp, key)).encode() + content).digest()


@cache
def _digest_of_sources() -> str:
    package = Path(__file__).parents[1]
    files = sorted(file for folder in FOLDERS for file in (package / folder).glob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
