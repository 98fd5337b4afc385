"""Choose the command, and turn its errors and warnings into plain lines."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NoReturn

from fpmodel.cli import demo, fit, study, summary
from fpmodel.cli.links import as_options

_COMMANDS = {"demo": demo, "fit": fit, "summary": summary, "study": study}
_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
# The library's messages speak of Python arguments.
_REWORDINGS = {
    r"as in \w+Link\(levels=.*\)": "as in --levels A,B",
    r"\bn_basis\b(?!')": "--n-basis",
    r"\b(?:n_draws or )?max_iter\b": "--max-iter",
    r"\b(values|encoding)=": r"--\1",
    r"\b(strata|cluster|subject)=(?=[ ,]|$)": r"--\1",
    r"LatentGaussianProcess\(by=\)": "--covariance-by",
    r"by=(\S.*?) in the process, as in LatentGaussianProcess\(by=\1\)": r"--covariance-by \1",
    r"^by=": "--covariance-by ",
    r'as in \["id", "day"\]': "as in id,day",
    r"The first formula is": "The first --formula is",
    r'(?:the formulas \[|(?<="), )("[^"]*~[^"]*")\]?': r" --formula \1",
    r"  --formula": " --formula",
    r"Unknown operator ';'$": "give each formula its own --formula",
    r"use the ordinal link for grades or the Tobit link for measurements": (
        "use --link ordinal for grades, poisson for counts or gaussian for measurements"
    ),
    r"^AdaptiveTruncation\(.*?\) (bounds .*) under a Link\.": (
        r"--constraint truncation \1 of yes/no, graded, gaussian or tobit outcomes."
    ),
    r"give it with pandas\.Categorical\(.*\)": "give it with --visits A,B,...",
    r"only in a fit by visit$": "only with --by-visit; --codes keeps a column's numbers",
    r"fit smooth curves with AMCEM\(\)": "leave --by-visit out",
    r"by=(\S.*?) in AMCEM\.by_visit": r"--covariance-by \1",
    r"Use fpmodel\.bootstrap$": "Use --bootstrap",
    r"\. (To choose other values, give them in|Give) table=.*": "",
    r"\. Pass checkpoint=.*": "",
    r"^Glyph \d+ .* missing from .*": "the figure's font lacks some letters of the labels",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        if message.endswith("expected one argument"):
            message += " (join a value that starts with a minus by =, as in --levels=-1,0,1)"
        raise ValueError(f"{message}; see {self.prog} --help")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line on `argv`, by default the process's, and return the exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        # Warnings are held back, so that a failure is the only line.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            options = _parser().parse_args(argv)
            report = _COMMANDS[options.command].run(options)
        for line in dict.fromkeys(_line(warning.message) for warning in caught):
            print(f"fpmodel: warning: {line}", file=sys.stderr)
        print(report, flush=True)
    except SystemExit as stop:
        return int(stop.code or 0)
    except BrokenPipeError:
        # Python flushes once more as it exits, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except KeyboardInterrupt:
        print("fpmodel: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except (ValueError, OSError, ArithmeticError, MemoryError) as error:
        print(f"fpmodel: error: {_line(error) or type(error).__name__}", file=sys.stderr)
        return _BAD_INPUT
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="fpmodel",
        description="Latent Gaussian curve models for yes/no outcomes, grades, counts and amounts.",
    )
    parser.add_argument("--version", action="version", version=f"fpmodel {version('fpmodel')}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _COMMANDS.items():
        module.add_arguments(commands.add_parser(name, help=module.HELP, description=module.HELP))
    return parser


def _line(message: object) -> str:
    line = " ".join(part.strip() for part in str(message).splitlines())
    for pattern, wording in _REWORDINGS.items():
        line = re.sub(pattern, wording, line)
    return as_options(line)
