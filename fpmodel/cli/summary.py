"""`fpmodel summary`."""

import argparse
from pathlib import Path

from fpmodel.fitting.loading import load

HELP = "print the summary of a saved fit"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", type=Path, metavar="FIT", help="a .nc file of a fit")


def run(options: argparse.Namespace) -> str:
    return load(options.fit).summary()
