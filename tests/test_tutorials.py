"""The tutorials and the manual's examples run, and the code that the manual names exists."""

import ast
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from docs.hooks import examples

ROOT = Path(__file__).parents[1]
# What each prints when its last steps have worked.
PRINTS = {
    "algorithm_1": r"noise variance: plain 0\.\d+, as_published 0\.\d",
    "first_fit": r"<Fit 'hepato ~ trt \+ sex'.*, converged>",
    "nested_curves": r"a stranger( +0\.\d+){3}\nknown( +[01]\.\d+){3}",
    "liver_trial": r"(?s)twice the bilirubin: [2-3]\.\d.*\nworsening( +0\.\d+){3}",
    "madras": r"women, under 20 +0\.\d",
    "changing_covariates": r"doubling yearly( +[01]\.\d+){4}",
    "diary_study": r"(?s)Try adding \(stress \| id\).*no clear miss.*the true slopes: 0\.[7-9]",
    "functional_covariate": r"rising( +\d+\.\d){3}",
    "diagnosing_a_run": r"the best model is: with x|log-likelihood for each new subject: -\d",
    "ordinal_and_censored": r"censoring ignored: at enrolment, mean \d",
    "writing_a_component": r"(?s)simulate disagrees with intervals.*\nnew +0\.\d",
    "writing_a_likelihood": r"(?s)must sum or integrate to 1.*change in log shape: 0\.[5-8]",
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


def test_madras_says_why_it_skips(tmp_path):
    output = run(ROOT / "tutorials/madras.py", tmp_path, without="FPMODEL_DATA")
    assert output.startswith("Skipped: FPMODEL_DATA")


PAGE_PRINTS = {
    "components": "(?s)True\n.*, converged>",
    "components-run": ", converged>",
    "components-model": "process_length",
    "counts": r"(?s)Run +converged.*dispersion +all +all .* True",
    "crossed": r"(?s)\n0 +-0\.\d+ +-0\.\d+ +-0\.\d+ .*\n0 +-0\.\d+ +-0\.\d+ +0\.\d+ ",
    "slopes": r"(?s)sd\[stress \| subject\] +0\.[23].*\ntreated +[2-5]\.",
    "dropout": r"(?s)current\(y\)\] +[01]\.\d+.*\n2( -[01]\.\d+){3}",
    "outcomes": r"(?s)correlation\[score, pain\] +-0\.[6-8].*\nill +0\.[7-9]",
    "likelihoods": r"(?s)\ndf +[2-6]\.\d.*sampler_rejected",
    "posterior": r"(?s)R-hat at most 1\.00.*\n0\.\d+\n$",
    "trials": r"(?s)\njump to placebo +-\d\.\d.*It tips at \d",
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


PAGES = sorted(ROOT.glob("docs/*.md"))
NAMES = r"(?:`[\w.]+`(?:,\s+and|,|\s+and)\s+)*`[\w.]+`"
FILE = r"`(\w+/[\w/]+\.py)`"


def defined_in(body):
    """The names that these statements define, with `Class.member` for a class's own."""
    for node in body:
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            yield node.name
        if isinstance(node, ast.ClassDef):
            yield from (f"{node.name}.{member}" for member in defined_in(node.body))
        if isinstance(node, ast.Assign | ast.AnnAssign):
            names = (each for each in ast.walk(node) if isinstance(each, ast.Name))
            yield from (name.id for name in names if isinstance(name.ctx, ast.Store))


def missing_names(text):
    """Among those written as "`name` in `file`", or in a row of the table of constants."""
    in_prose = re.findall(rf"({NAMES})\s+in\s+{FILE}", text)
    in_tables = re.findall(rf"(?m)^\| ({NAMES}) \|[^|]+\| {FILE} \|", text)
    files = [file for file in re.findall(FILE, text) if not file.startswith("tests/")]
    missing = [file for file in files if not (ROOT / "fpmodel" / file).exists()]
    for names, file in in_prose + in_tables:
        if file in files and file not in missing:
            source = ast.parse((ROOT / "fpmodel" / file).read_text(encoding="utf-8"))
            absent = set(re.findall(r"`([\w.]+)`", names)) - set(defined_in(source.body))
            missing += [f"{name} in {file}" for name in sorted(absent)]
    return missing


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_functions_and_files_that_a_page_names_exist(page):
    assert missing_names(page.read_text(encoding="utf-8")) == []


@pytest.mark.parametrize(
    ("text", "missing"),
    [
        ("`Gone` and\n`Model.on` in `model/model.py`", "Gone in model/model.py"),
        ("| `Model.gone` | 3 | `model/model.py` | Why |", "Model.gone in model/model.py"),
        ("`Model` in `model/gone.py`", "model/gone.py"),
    ],
)
def test_a_name_that_is_gone_is_found(text, missing):
    assert missing_names(text) == [missing]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_equations_survive_markdown(page):
    """GitHub reads Markdown first, and so eats escaped punctuation, emphasis and list marks."""
    text = re.sub(r"(?s)```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"))
    display = r"\n\n\$\$\n([^-+*>#\n].*)\n\$\$(?=\n\n)"
    inline = r"(?<=[\s(])\$([^\s$][^$\n]*)(?<!\s)\$(?!\w)"
    in_lines = re.findall(inline, prose := re.sub(display, "", text))
    assert "$" not in re.sub(inline, "", prose)
    assert not [tex for tex in in_lines if re.search(r"[})]_|\|", tex)]
    equations = re.findall(display, text) + in_lines
    assert not [tex for tex in equations if re.search(r"\\[^a-zA-Z ]|[*<>]", tex)]
