"""Run one page's cells in order, and keep what each prints and draws.

`examples.py` starts this in an empty folder. Its argument is a folder that holds `cells.json`, and
that receives `outputs.json` and the pictures.
"""

import io
import json
import sys
import types
import warnings
from contextlib import redirect_stdout
from pathlib import Path


def show_warning(message, category, *_):
    """The reader sees fpmodel's warnings beside the code, and the caller sees them all."""
    line = f"{category.__name__}: {message}"
    print(line, file=sys.stderr)
    if category.__module__.startswith("fpmodel"):
        print(line)


def save_figures(folder, cell):
    # A page that draws nothing need not pay for importing matplotlib.
    pyplot, names = sys.modules.get("matplotlib.pyplot"), []
    for number in pyplot.get_fignums() if pyplot else []:
        names.append(f"{cell}-{len(names) + 1}.png")
        pyplot.figure(number).savefig(folder / names[-1], dpi=110, bbox_inches="tight")
        pyplot.close(number)
    return names


def main(folder):
    # The cells get a module of their own, so that they can use no name that they did not define.
    page = sys.modules["__main__"] = types.ModuleType("__main__")
    warnings.showwarning = show_warning
    outputs, has_ended = [], False
    for number, code in enumerate(json.loads((folder / "cells.json").read_text()), 1):
        with redirect_stdout(io.StringIO()) as printed:
            try:
                exec(compile(code, f"<cell {number}>", "exec"), vars(page))
            except SystemExit as ending:
                if ending.code:
                    raise
                has_ended = True
        outputs.append({"text": printed.getvalue(), "pictures": save_figures(folder, number)})
        if has_ended:
            break
    (folder / "outputs.json").write_text(json.dumps(outputs))


if __name__ == "__main__":
    main(Path(sys.argv[1]))
