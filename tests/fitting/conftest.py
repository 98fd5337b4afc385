import importlib
import sys

import pytest

NOISE = """
import fpmodel as fp

WIDTH = {WIDTH}

def variances():
    return [1, WIDTH]

class Own(fp.Noise):
    def mixture(self):
        return [0.7, 0.3], variances()
"""


@pytest.fixture
def edited_module(tmp_path, monkeypatch, request):
    """Write a user's module from a template, and import or reload it."""
    name = f"own_{request.node.originalname}"
    monkeypatch.syspath_prepend(tmp_path)

    def edit(template, **values):
        (tmp_path / f"{name}.py").write_text(template.format(**values))
        importlib.invalidate_caches()
        is_new = name not in sys.modules
        return importlib.import_module(name) if is_new else importlib.reload(sys.modules[name])

    yield edit
    sys.modules.pop(name, None)
