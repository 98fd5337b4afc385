"""A cache that fails is a miss."""

import errno
import runpy
from pathlib import Path

import pytest

from fpmodel.compiled.jit import compiled


@pytest.fixture
def call(tmp_path, monkeypatch):
    """As a new process would: the answer of a loop that adds `step`, and whether it was cached."""
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    source = tmp_path / "loop.py"

    def call(step):
        text = f"def add(number):\n    return number + {step}\n"
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        loop = compiled(runpy.run_path(source, run_name="fpmodel")["add"])
        return loop(1), bool(loop.stats.cache_hits)

    return call


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda whole: whole[:-99],
        lambda whole: whole[:999] + bytes(99) + whole[1098:],
    ],
    ids=["emptied", "cut", "zeroed"],
)
def test_a_damaged_cache_is_made_again(call, tmp_path, damage):
    assert [call(1), call(1)] == [(2, False), (2, True)]
    for path in tmp_path.glob("cache/*/*"):
        path.write_bytes(damage(path.read_bytes()))
    assert [call(1), call(1)] == [(2, False), (2, True)]


def test_a_full_disk_leaves_no_old_code_in_use(call, tmp_path, monkeypatch):
    def fail(path, _):
        path.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    call(1)
    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", fail)
        assert call(10) == (11, False)
    assert [call(10), call(10)] == [(11, False), (11, True)]
    assert len(list(tmp_path.glob("cache/*/*"))) == 1
