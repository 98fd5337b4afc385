"""`fpmodel demo`."""

import argparse
from functools import partial
from pathlib import Path

from fpmodel.cli.options import shows_progress
from fpmodel.cli.outputs import check_outputs, describe_comparisons, write_all, write_figure
from fpmodel.data.bundled import load_pbcseq
from fpmodel.fitting.runner import AMCEM

HELP = "fit the bundled liver trial, and write fpmodel-demo.png and fpmodel-demo.nc here"
_FIGURE, _FIT = Path("fpmodel-demo.png"), Path("fpmodel-demo.nc")
_YEARS = 10
# Enough draws to look at, in a file small enough to send.
_MEGABYTES = 10
_ABOUT = (
    "Mayo Clinic trial in primary biliary cirrhosis: an enlarged liver (hepato) over the first\n"
    f"{_YEARS} years, by treatment (trt is 1 for D-penicillamine) and age at entry."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The demo takes none."""


def run(options: argparse.Namespace) -> str:
    check_outputs([_FIGURE, _FIT], force=True)
    visits = load_pbcseq().dropna(subset="hepato").astype({"hepato": int})
    # Few patients were followed for longer.
    visits = visits.assign(year=visits["day"] / 365.25).query(f"year <= {_YEARS}")
    fit = AMCEM(draws_megabytes=_MEGABYTES).fit(
        "hepato ~ trt + scale(age)",
        visits,
        subject="id",
        time="year",
        domain=(0, _YEARS),
        seed=1,
        progress=shows_progress(),
    )
    written = write_all({_FIGURE: partial(write_figure, fit, None), _FIT: fit.save})
    arms = describe_comparisons(fit, None, {"variable": "trt"})
    return f"{_ABOUT}\n\n{fit.summary()}\n\n{arms}\n\n{written}"
