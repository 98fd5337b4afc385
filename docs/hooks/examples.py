"""Run the manual's Python, and show its output on the site.

This is a mkdocs hook, and `tests/test_tutorials.py` calls it too. Each page or tutorial runs from
top to bottom in a process of its own. Results are cached by content, so whichever of the two comes
second runs nothing again.
"""

import hashlib
import json
import logging
import os
import re
import shutil
import subprocess
import sys
import tempfile
import textwrap
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.metadata import distributions
from pathlib import Path

import joblib

HOOKS = Path(__file__).resolve().parent
ROOT = HOOKS.parents[1]
CACHE = ROOT / ".cache/examples"
SNIPPET = re.compile(r"(?ms)^(?P<indent> *)```py(?:thon)?\b[^\n]*\n(?P<code>.*?)^ *```$")
MAX_SECONDS = 900
log = logging.getLogger("mkdocs.hooks.examples")


class ExampleError(Exception):
    """An example raised an exception, or a fit in it did not converge."""


def tutorials():
    return sorted(ROOT.glob("tutorials/*.py"))


def sources():
    """Every file that holds examples."""
    pages = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    return [path for path in [*pages, *tutorials()] if snippets(path)]


def as_markdown(path):
    """A page as it is, or a tutorial with its comment cells as text and its code as snippets."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return text
    parts = []
    for cell in re.split(r"(?m)^# %%", text):
        if cell.startswith(" [markdown]"):
            parts.append(re.sub(r"(?m)^# ?", "", cell.partition("\n")[2]).strip())
        elif cell.strip():
            parts.append(f"```python\n{cell.strip()}\n```")
    return "\n\n".join(parts) + "\n"


def snippets(path):
    return [textwrap.dedent(match["code"]) for match in SNIPPET.finditer(as_markdown(path))]


@cache
def _installed():
    return sorted({f"{each.name} {each.version}" for each in distributions()})


def _key(cells, data):
    """A digest of all that an example's output depends on."""
    digest = hashlib.sha256(json.dumps([cells, sys.version, _installed()]).encode())
    files = [HOOKS / "cells.py", *ROOT.glob("fpmodel/**/*.py*"), *ROOT.glob("fpmodel/**/*.csv")]
    if data:
        files += Path(data).glob("*.csv")
    for file in sorted(files):
        if "__pycache__" not in file.parts:
            digest.update(file.name.encode() + file.read_bytes())
    return digest.hexdigest()[:20]


def execute(path):
    """For each snippet that was reached, the `text` that it printed and its `pictures`."""
    cells = snippets(path)
    # pandas leaves out the columns that do not fit the terminal.
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(ROOT), "COLUMNS": "120"}
    data = environment.pop("FPMODEL_DATA", None)
    if data and "FPMODEL_DATA" in "".join(cells):
        environment["FPMODEL_DATA"] = os.path.abspath(data)
    folder = CACHE / _key(cells, environment.get("FPMODEL_DATA"))
    if not folder.exists():
        _run(cells, environment, folder)
    outputs = json.loads((folder / "outputs.json").read_text())
    return [each | {"pictures": [folder / name for name in each["pictures"]]} for each in outputs]


def _run(cells, environment, folder):
    CACHE.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        results = Path(scratch) / "results"
        results.mkdir()
        (results / "cells.json").write_text(json.dumps(cells))
        child = subprocess.run(
            [sys.executable, "-P", HOOKS / "cells.py", results],
            cwd=work,
            env=environment,
            capture_output=True,
            text=True,
            timeout=MAX_SECONDS,
        )
        if child.returncode:
            raise ExampleError(child.stderr[-3000:])
        if unsettled := re.search(r"ConvergenceWarning.*", child.stderr):
            raise ExampleError(unsettled[0])
        # Only a whole, successful run enters the cache.
        if not folder.exists():
            shutil.move(results, folder)


def _outputs_or_warning(path):
    """A warning fails a strict build, and lets the other pages report their faults too."""
    try:
        return execute(path)
    except (ExampleError, subprocess.TimeoutExpired) as error:
        log.warning("The examples of %s fail:\n%s", path.relative_to(ROOT), error)
        return []


def _address(path):
    if path.suffix == ".py":
        return f"tutorials/{path.stem}.md"
    return path.relative_to(ROOT / "docs").as_posix()


_outputs = {}


def on_files(files, config):
    """Run everything, two at a time, and add the tutorials and the pictures to the site."""
    from mkdocs.structure.files import File

    paths = sources()
    with ThreadPoolExecutor(min(2, joblib.cpu_count())) as pool:
        results = dict(zip(paths, pool.map(_outputs_or_warning, paths), strict=True))
    results.pop(ROOT / "README.md", None)
    _outputs.clear()
    for path, outputs in results.items():
        address = _address(path)
        _outputs[address] = outputs
        if path.suffix == ".py":
            files.append(File.generated(config, address, content=as_markdown(path)))
        for picture in (picture for each in outputs for picture in each["pictures"]):
            name = f"{address.removesuffix('.md')}-{picture.name}"
            files.append(File.generated(config, name, abs_src_path=str(picture)))
    return files


def on_page_markdown(markdown, page, **_):
    """Put each snippet's output and pictures below it."""
    outputs = iter(_outputs.get(page.file.src_uri, []))

    def with_output(match):
        output, parts = next(outputs, {"text": "", "pictures": []}), []
        if text := output["text"].rstrip():
            parts.append(f"```text\n{text}\n```")
        for picture in output["pictures"]:
            parts.append(f"![Drawn by the code above]({page.file.name}-{picture.name})")
        return "\n\n".join([match[0], *(textwrap.indent(part, match["indent"]) for part in parts)])

    # In the repository a link leads to a tutorial's script, and on the site to its page.
    markdown = re.sub(r"\]\(\.\./(tutorials/\w+)\.py\)", r"](\1.md)", markdown)
    # GitHub needs a bar escaped in a table's code, and the site would show the backslash.
    markdown = re.sub(r"(?m)^\|.*", lambda row: row[0].replace(r"\|", "|"), markdown)
    return SNIPPET.sub(with_output, markdown)
