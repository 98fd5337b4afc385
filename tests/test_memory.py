import psutil
import pytest

from fpmodel.base import memory


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        ("0::/job/step", {"job/step/memory.max": "max", "job/memory.max": "5000000\n"}),
        ("0::/", {"memory.max": "5000000"}),
        ("5:cpu:/\n4:memory:/docker/unseen", {"memory/memory.limit_in_bytes": "5000000"}),
    ],
)
def test_a_control_group_limits_the_memory(membership, files, tmp_path, monkeypatch):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert memory.machine_megabytes() == 5


def test_the_limit_is_finite_without_control_groups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    assert 100 < memory.machine_megabytes() < 1e9


@pytest.mark.skipif(not hasattr(psutil, "RLIMIT_AS"), reason="this system has no such limit")
def test_a_shells_limit_leaves_what_is_not_yet_used(monkeypatch):
    used = psutil.Process().memory_info().vms
    monkeypatch.setattr(psutil.Process, "rlimit", lambda *_: (used + 10**8, psutil.RLIM_INFINITY))
    assert memory.machine_megabytes() == pytest.approx(100, abs=20)
