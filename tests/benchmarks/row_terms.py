"""What changing covariates cost, beside fixed ones and at ten times the size."""

import time

import numpy as np

import fpmodel as fp
from tests.benchmarks.fits import in_fresh_process, load_compiled_code, peak_gigabytes

SUBJECTS, SEEDS = 1_000, (1, 2, 3)


class Latent(fp.TobitLink):
    """Shows the simulator's latent values on the scale of a binary outcome."""

    standardized = True


def table_of(n_subjects, is_changing, seed):
    """12 binary outcomes each, and three covariates with the same effects either way."""
    table = fp.Simulation(n_subjects=n_subjects, link=Latent(), effect="none").sample(seed)
    rng, times = np.random.default_rng(seed), table["time"]
    for name, effect in {"a": 1 - 2 * times, "b": np.sin(np.pi * times), "c": 0.5}.items():
        table[name] = rng.standard_normal(n_subjects)[table["subject"]]
        if is_changing:
            table[name] = (table[name] + rng.standard_normal(len(table))) / np.sqrt(2)
        table["y"] += effect * table[name]
    return table.assign(y=table["y"] > 0)


def measure(n_subjects, is_changing, seeds):
    """Mean wall seconds, CPU seconds and iterations, and the gigabytes that fitting added."""
    load_compiled_code()
    before, costs = peak_gigabytes(), []
    for seed in seeds:
        table = table_of(n_subjects, is_changing, seed)
        wall, cpu = time.perf_counter(), time.process_time()
        fit = fp.AMCEM().fit("y ~ a + b + c", table, seed=seed, progress=False)
        spent = time.perf_counter() - wall, time.process_time() - cpu
        costs.append([*spent, fit.history.sizes["iteration"]])
        del fit
    return *np.mean(costs, axis=0), peak_gigabytes() - before


def changing_covariates(_):
    cases = {
        "three fixed": (SUBJECTS, False, SEEDS),
        "three changing": (SUBJECTS, True, SEEDS),
        "three changing, ten times the size": (10 * SUBJECTS, True, SEEDS[:1]),
    }
    found = []
    for name, case in cases.items():
        found.append(in_fresh_process(measure, *case))
        wall, cpu, iterations, gigabytes = found[-1]
        yield (
            f"{name}, {case[0]:,} subjects: {wall:.1f} s ({cpu:.1f} s of CPU), "
            f"{iterations:.0f} iterations, {gigabytes:.2f} GB added"
        )
    fixed, changing, large = np.array(found)
    yield f"changing over fixed: {changing[0] / fixed[0]:.2f} times the time (target: at most 2)"
    yield (
        f"ten times the size: {large[0] / changing[0]:.1f} times the time, and "
        f"{large[3] / changing[3]:.1f} times the memory (target: at most 10)"
    )
