"""An edit changes a component's digest, by whichever way the component reaches it."""

import importlib
import sys

import pytest

from fpmodel.storage.identity import digest, imported_code

HELPERS = """
import dataclasses, functools
import attrs, numba, numpy as np

CONSTANT = EDITED
TABLE = {"scale": np.array([EDITED])}
def plain(): return CONSTANT
def by_default(value=EDITED): return value
@functools.cache
def cached(): return EDITED
@numba.njit
def jitted(): return EDITED
vectorized = np.vectorize(lambda: EDITED)
def even(n): return n == 0 or odd(n - 1)
def odd(n): return n != EDITED and even(n - 1)
def decorator(function):
    @functools.wraps(function)
    def wrapper(): return function() + EDITED
    return wrapper
@decorator
def decorated(): return 0
closure = (lambda value: lambda: value)(EDITED)
class Called:
    def __call__(self): return EDITED
@attrs.frozen
class Declared:
    value: float = EDITED
@dataclasses.dataclass
class Data:
    value: float = EDITED
class Mixin:
    @property
    def value(self): return EDITED
class Static:
    @staticmethod
    def value(): return EDITED
def unedited(): return 0
"""
COMPONENT = """
import fpmodel as fp
import own_helpers
from own_helpers import *

class Own(fp.Prior):
    def log_density(self, problem, parameters):
        {}
"""
READS = [
    *("CONSTANT", "TABLE['scale']", "plain()", "by_default()", "cached()", "jitted()", "even(2)"),
    *("vectorized()", "decorated()", "closure()", "Called()()", "Declared()", "Data()"),
    *("Mixin().value", "Static.value()", "own_helpers.CONSTANT", "[plain() for _ in 'a']"),
    *("getattr(own_helpers, 'plain')", "import own_helpers as late; late.plain()"),
    "from own_helpers import plain as late; late()",
]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """The component, as a new process would import it."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in ("own_helpers", "own_component"):
            sys.modules.pop(name, None)

    def load(body, value):
        (tmp_path / "own_helpers.py").write_text(HELPERS.replace("EDITED", str(value)))
        (tmp_path / "own_component.py").write_text(COMPONENT.format(body))
        forget()
        importlib.invalidate_caches()
        return importlib.import_module("own_component").Own()

    yield load
    forget()


@pytest.mark.parametrize("body", READS)
def test_an_edit_is_seen(load, body):
    for summary in (digest, imported_code):
        first, same, edited = (summary(load(body, value)) for value in (1.5, 1.5, 2.5))
        assert first == same != edited


@pytest.mark.parametrize("body", ["unedited()", "own_helpers.unedited()", "problem.CONSTANT"])
def test_an_edit_that_it_never_reads_is_not(load, body):
    assert digest(load(body, 1.5)) == digest(load(body, 2.5))


def test_a_filled_cache_is_no_edit(load):
    before = digest(component := load("return cached()", 1.5))
    component.log_density(None, None)
    assert digest(component) == before


def test_a_component_is_followed_though_it_is_installed(load, monkeypatch):
    monkeypatch.setattr("fpmodel.storage.identity.is_library", lambda _: True)
    assert digest(load("return 1", 0)) != digest(load("return 2", 0))
