"""The tutorials and the manual's examples run, and so do those of the release, unchanged."""

import hashlib
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.hooks import examples

ROOT = Path(__file__).parents[1]
RELEASED = ROOT / "tests/released"
# What each prints when its last steps have worked.
PRINTS = {
    "algorithm_1": r"noise variance: plain 0\.\d+, as_published 0\.\d",
    "first_fit": r"<Fit 'hepato ~ trt \+ sex'.*, converged>",
    "nested_curves": r"a stranger( +0\.\d+){3}\nknown( +[01]\.\d+){3}",
    "madras": r"women, under 20 +0\.\d",
    "changing_covariates": r"doubling yearly( +[01]\.\d+){4}",
    "functional_covariate": r"rising( +\d+\.\d){3}",
    "diagnosing_a_run": r"the best model is: with x|log-likelihood for each new subject: -\d",
    "ordinal_and_censored": r"censoring ignored: at enrolment, mean \d",
    "writing_a_component": r"(?s)simulate disagrees with intervals.*\nnew +0\.\d",
}


def run(script, folder, without=None):
    environment = {name: value for name, value in os.environ.items() if name != without}
    if "FPMODEL_DATA" in environment:
        environment["FPMODEL_DATA"] = os.path.abspath(environment["FPMODEL_DATA"])
    result = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=environment | {"MPLBACKEND": "Agg"},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    assert "ConvergenceWarning" not in result.stderr
    return result.stdout


def label(path):
    return f"{path.parent.name}/{path.stem}"


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(RELEASED.glob("*/*.py")), ids=label)
def test_tutorial_runs(script, tmp_path, request):
    if "FPMODEL_DATA" in script.read_text():
        request.getfixturevalue("data_folder")
    assert re.search(PRINTS[script.stem], run(script, tmp_path))


def test_madras_says_why_it_skips(tmp_path):
    output = run(ROOT / "tutorials/madras.py", tmp_path, without="FPMODEL_DATA")
    assert output.startswith("Skipped: FPMODEL_DATA")


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(RELEASED.glob("*/*.md")), ids=label)
def test_the_released_pages_examples_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page.read_text())))
    expected = "process_length" if page.stem == "components-model" else ", converged>"
    assert expected in run(script, tmp_path)


PAGE_PRINTS = {
    "components": "(?s)True\n.*, converged>",
    "components-run": ", converged>",
    "components-model": "process_length",
    "posterior": r"(?s)R-hat at most 1\.00.*\n0\.\d+\n$",
    "diagnostics": ", converged>",
}


@pytest.mark.slow
@pytest.mark.parametrize(
    "path", examples.sources(), ids=lambda path: path.relative_to(ROOT).as_posix()
)
def test_examples_run(path, request):
    """The site shows the output of these same runs."""
    if "FPMODEL_DATA" in "".join(examples.snippets(path)):
        request.getfixturevalue("data_folder")
    outputs = examples.execute(path)
    expected = PRINTS[path.stem] if path.suffix == ".py" else PAGE_PRINTS.get(path.stem, "")
    assert re.search(expected, "".join(each["text"] for each in outputs))
    assert len(outputs) == len(examples.snippets(path))
    if path.name == "plots.md":
        assert all(each["pictures"] for each in outputs)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("print(folder)", "NameError"),
        ("warnings.warn('drift', type('ConvergenceWarning', (Warning,), {}))", "drift"),
    ],
)
def test_a_faulty_example_fails_and_is_not_cached(code, message, tmp_path, monkeypatch):
    monkeypatch.setattr(examples, "CACHE", tmp_path / "cache")
    page = tmp_path / "page.md"
    page.write_text(f"```python\nimport warnings\n```\n\n```python\n{code}\n```\n")
    with pytest.raises(examples.ExampleError, match=message):
        examples.execute(page)
    assert not list(examples.CACHE.iterdir())


@pytest.mark.parametrize(
    ("release", "digest"), [("cd1a539", "18dfe3e00a81118f"), ("de4b51e", "4ad8203ead0d6bf6")]
)
def test_the_released_files_are_unchanged(release, digest):
    files = [*sorted(RELEASED.glob(f"{release}/*.py")), *sorted(RELEASED.glob(f"{release}/*.md"))]
    text = "".join(path.read_text(encoding="utf-8") for path in files)
    assert hashlib.sha256(text.encode()).hexdigest()[:16] == digest
