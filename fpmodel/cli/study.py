"""`fpmodel study`."""

import argparse
from pathlib import Path

from fpmodel.cli.options import CONSTRAINTS, add_run_arguments, shows_progress, whole
from fpmodel.cli.outputs import check_outputs
from fpmodel.evaluation.study import PAPER_LEVELS, grid_of, simulation_study
from fpmodel.fitting.runner import AMCEM

HELP = "run the paper's simulation study, or a part of it"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "out", type=Path, metavar="OUT.nc", help="the results; an unfinished study goes on from it"
    )
    parser.add_argument(
        "--replicates",
        type=whole(1),
        default=10,
        metavar="N",
        help="data sets for each cell (default: %(default)s)",
    )
    parser.add_argument(
        "--constraint",
        nargs="+",
        choices=CONSTRAINTS,
        default=["prior"],
        help="the smoothing methods to compare (default: prior)",
    )
    add_run_arguments(parser, seed=0)
    grid = parser.add_argument_group("the grid, which is every combination of")
    for name, levels in PAPER_LEVELS.items():
        grid.add_argument(
            f"--{name.replace('_', '-')}",
            nargs="+",
            type=type(levels[0]),
            default=levels,
            metavar="VALUE",
            help=f"default: {' '.join(map(str, levels))}",
        )


def run(options: argparse.Namespace) -> str:
    # The study itself refuses a file that holds anything but its own results.
    check_outputs([options.out], force=True)
    try:
        cells = grid_of(
            {name: list(dict.fromkeys(getattr(options, name))) for name in PAPER_LEVELS}
        )
    except ValueError as error:
        # The validators of attrs put the whole field after the message.
        raise ValueError(error.args[0]) from None
    results = simulation_study(
        {name: AMCEM(constraint=CONSTRAINTS[name]()) for name in options.constraint},
        cells,
        n_replicates=options.replicates,
        n_bootstrap=options.bootstrap,
        seed=options.seed,
        path=options.out,
        n_jobs=options.jobs,
        progress=shows_progress(),
    )
    means = results.drop_vars("done").mean(["cell", "replicate"]).to_dataframe()
    return (
        f"Means over {len(cells)} cell(s) of {options.replicates} replicate(s)\n"
        f"{means.T.to_string(float_format='{:.4f}'.format)}\n\nWrote {options.out}"
    )
