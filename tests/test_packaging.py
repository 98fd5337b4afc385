"""What pip installs."""

import re
import shutil
import site
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from fpmodel.compiled import cache
from tests.test_layers import imported_names

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
SOURCES = {file: file.read_text("utf-8") for file in ROOT.glob("fpmodel/**/*.py")}


def test_every_import_is_declared():
    extras = PROJECT["optional-dependencies"]
    wanted = [*PROJECT["dependencies"], *extras["dask"], *extras["posterior"], *extras["readstat"]]
    declared = {Requirement(each).name.replace("-", "_") for each in wanted}
    imported = {name.split(".")[0] for text in SOURCES.values() for name in imported_names(text)}
    assert "numba" in imported
    assert imported - declared - sys.stdlib_module_names == {"fpmodel"}


def test_an_intel_mac_gets_a_numba_that_has_wheels():
    def allows(version, machine):
        system = {"sys_platform": "darwin", "platform_machine": machine}
        rules = [each for each in map(Requirement, PROJECT["dependencies"]) if each.name == "numba"]
        rules = [each for each in rules if not each.marker or each.marker.evaluate(system)]
        return all(version in each.specifier for each in rules)

    assert allows("0.62.1", "x86_64")
    assert not allows("0.63.0", "x86_64")
    assert allows("0.63.0", "arm64")


def test_the_bundled_tables_licence_is_named_and_shipped():
    assert "LGPL" in PROJECT["license"]
    assert "LGPL" in (ROOT / "README.md").read_text("utf-8")
    texts = [(ROOT / each).read_text() for each in PROJECT["license-files"]]
    assert any("LIBRARY GENERAL PUBLIC LICENSE" in text for text in texts)


def test_all_compiled_code_is_in_the_folders_that_key_its_cache():
    pattern = r"import numba|from numba|compiled\.jit import"
    folders = {file.parent for file, text in SOURCES.items() if re.search(pattern, text)}
    assert folders == {ROOT / "fpmodel" / folder for folder in cache.FOLDERS}


@pytest.mark.slow
def test_an_upgrade_of_a_helper_alone_is_not_served_from_the_old_cache(tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.delenv("PYTHONPATH", raising=False)
    copy, environment = tmp_path / "copy", tmp_path / "environment"
    shutil.copytree(
        ROOT / "fpmodel", copy / "fpmodel", ignore=shutil.ignore_patterns("__pycache__")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    venv.create(environment, symlinks=sys.platform != "win32")
    packages = next(environment.glob("**/site-packages"))
    (packages / "borrowed.pth").write_text("\n".join(site.getsitepackages()))

    def python(*arguments):
        program = environment / ("Scripts" if sys.platform == "win32" else "bin") / "python"
        run = subprocess.run([program, *arguments], cwd=tmp_path, capture_output=True, text=True)
        assert run.returncode == 0, run.stderr
        return run.stdout

    def install_and_use():
        offline = "--no-deps", "--no-index", "--no-build-isolation"
        python("-m", "pip", "install", *offline, "--force-reinstall", copy)
        code = """
from numpy import inf, ones, zeros
from fpmodel.compiled.intervals import Intervals, log_masses
rows, result = Intervals(zeros(1), inf * ones(1), ones(1)), zeros((1, 1))
log_masses(rows, None, ones(1), zeros((1, 1)), zeros(1), result)
print(round(result.item(), 3))
"""
        return float(python("-c", code))

    assert install_and_use() == -0.693
    assert list(packages.glob("fpmodel/compiled/__pycache__/*.nbc"))
    with (copy / "fpmodel/compiled/normal.py").open("a") as helper:
        helper.write("@compiled\ndef log_mass(low, high):\n    return -7.0\n")
    assert install_and_use() == -7
