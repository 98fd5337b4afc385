import os
import stat
import sys

import pytest

from fpmodel.storage.files import replacing

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="modes and links of POSIX")


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_a_file_keeps_its_mode_and_its_links(tmp_path, mode):
    (tmp_path / "store").mkdir()
    target, link = tmp_path / "store" / "fit.nc", tmp_path / "latest.nc"
    target.write_text("old")
    target.chmod(mode)
    link.symlink_to("store/fit.nc")
    with replacing(link) as draft:
        draft.write_text("new")
        assert not draft.stat().st_mode & 0o077
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == mode


def test_a_saved_fit_is_private_if_the_old_one_was(small_fit, tmp_path):
    (path := tmp_path / "fit.nc").touch(0o600)
    small_fit.save(path, draws=False)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_only_an_ordinary_file_is_replaced(small_fit, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("pipe", "loop"):
        with pytest.raises(ValueError, match="not an ordinary file"):
            small_fit.save(tmp_path / name)
