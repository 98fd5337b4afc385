"""Running a script with this installation of fpmodel, or with another one beside it.

FPMODEL_OTHER_PYTHON names the interpreter of the other. Such a script cannot import the tests.
"""

import json
import os
import subprocess
import sys
import tempfile

from tests.benchmarks.fits import Absent, timed

SIDES = "this", "other"


def interpreters():
    if "FPMODEL_OTHER_PYTHON" not in os.environ:
        raise Absent("FPMODEL_OTHER_PYTHON does not name another installation's interpreter")
    return dict(zip(SIDES, [sys.executable, os.environ["FPMODEL_OTHER_PYTHON"]], strict=True))


def printed_by(side, *arguments, **environment):
    """The JSON that it prints. It runs away from the checkout, so as to find its own package."""
    command = [interpreters()[side], "-I", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as folder:
        return json.loads(
            subprocess.check_output(command, cwd=folder, env=os.environ | environment)
        )


FIRST_FIT = """
import fpmodel as fp
visits = fp.load_pbcseq().query("day <= 3650").dropna(subset="hepato")
fit = fp.AMCEM().fit("hepato ~ trt", visits, subject="id", time="day", seed=1, progress=False)
print(fit.noise_variance)
"""


def first_fit(_):
    """A new process imports and fits, with no compiled code and then with it. The best of three."""
    found = {(side, run): [] for side in SIDES for run in ("first", "second")}
    for side in SIDES * 3:
        with tempfile.TemporaryDirectory() as cache:
            for run in ("first", "second"):
                _, seconds = timed(printed_by, side, "-c", FIRST_FIT, NUMBA_CACHE_DIR=cache)
                found[side, run].append(seconds)
    for (side, run), seconds in found.items():
        yield f"{side}, {run} fit: {min(seconds):.1f} s"
