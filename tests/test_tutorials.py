"""Every tutorial runs to its end as a script, and the examples in docs/components.md run too."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# What each prints when its last steps have worked.
PRINTS = {
    "first_fit": r"<Fit 'hepato ~ trt \+ sex'.*, converged>",
    "madras": r"women, under 20 +0\.\d",
    "diagnosing_a_run": r"log-likelihood for each new subject: -\d",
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


@pytest.mark.parametrize("script", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
def test_tutorial_runs(script, tmp_path, request):
    if "FPMODEL_DATA" in script.read_text():
        request.getfixturevalue("data_folder")
    assert re.search(PRINTS[script.stem], run(script, tmp_path))


def test_madras_says_why_it_skips(tmp_path):
    output = run(ROOT / "tutorials/madras.py", tmp_path, without="FPMODEL_DATA")
    assert output.startswith("Skipped: FPMODEL_DATA")


def test_the_components_page_runs(tmp_path):
    page = (ROOT / "docs/components.md").read_text()
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"(?s)```python\n(.*?)```", page)))
    assert ", converged>" in run(script, tmp_path)
