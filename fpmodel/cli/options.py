"""Options that several commands share."""

import argparse
import csv
import math
import os
import sys
from collections.abc import Callable

from fpmodel.amcem.constraints import (
    AdaptiveTruncation,
    KernelShrinkage,
    SmoothnessConstraint,
    Unconstrained,
)
from fpmodel.base.sizes import MAX_REPEATS, MAX_WORKERS
from fpmodel.evaluation.resampling import MIN_REPLICATES

CONSTRAINTS: dict[str, Callable[[], SmoothnessConstraint | None]] = {
    "prior": lambda: None,
    "truncation": AdaptiveTruncation,
    "shrinkage": KernelShrinkage,
    "none": Unconstrained,
}


def text(argument: str) -> str:
    """An argument as typed. In an ASCII locale, Python leaves its other letters undecoded."""
    try:
        argument.encode()
    except UnicodeEncodeError:
        return os.fsencode(argument).decode(errors="replace")
    return argument


def labels(argument: str) -> list[str]:
    """Parted by commas, as a row of a CSV file is."""
    row = next(csv.reader([" ".join(text(argument).splitlines())], skipinitialspace=True))
    stripped = [label.strip() for label in row]
    if not all(stripped):
        raise argparse.ArgumentTypeError("a level is empty; a blank cell is a missing outcome")
    return stripped


def number(argument: str) -> float | None:
    """None if the argument is no finite number."""
    try:
        value = float(argument)
    except ValueError:
        return None
    return value if math.isfinite(value) and "_" not in argument else None


def whole(low: int, *others: int, high: float = math.inf) -> Callable[[str], int]:
    """The type of a whole number from `low` to `high`, or one of `others`."""

    def parse(argument: str) -> int:
        if argument.isdecimal() and int(argument) > high:
            raise argparse.ArgumentTypeError(f"must be at most {high:,}, not {argument}")
        if argument in map(str, others) or (argument.isdecimal() and int(argument) >= low):
            return int(argument)
        also = "".join(f" or {other}" for other in others)
        raise argparse.ArgumentTypeError(
            f"must be a whole number of at least {low}{also}, not {argument!r}"
        )

    return parse


def add_run_arguments(parser: argparse.ArgumentParser, seed: int) -> None:
    parser.add_argument(
        "--bootstrap",
        type=whole(MIN_REPLICATES, 0, high=MAX_REPEATS),
        default=0,
        metavar="N",
        help="take the bands from N resamples; 200 is usual",
    )
    parser.add_argument(
        "--jobs",
        type=whole(1, -1, high=MAX_WORKERS),
        metavar="N",
        help="fits to run at once; -1 uses every core",
    )
    parser.add_argument(
        "--seed", type=whole(0), default=seed, metavar="N", help="default: %(default)s"
    )


def shows_progress() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
