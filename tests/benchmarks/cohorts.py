"""Large yes/no tables, beside another installation and on a cluster.

Each fit has a process of its own, which runs this file as a script.
"""

import json
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import fpmodel as fp

SIZES = {
    "100,000 x 12": {"n_subjects": 100_000, "n_times": 12},
    "1,000,000 x 12": {"n_subjects": 1_000_000, "n_times": 12},
    "8,700 x 1,440": {"n_subjects": 8700, "n_times": 1440},
    "2,000 x 7 x 1,440": {"n_subjects": 2000, "n_times": 1440, "n_curves": 7},
}


def memory(kind):
    """In bytes, on Linux: "VmRSS" is this process's now, and "VmHWM" its most so far."""
    return int(re.search(rf"{kind}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) * 1024


def forget_peak():
    """Returns the memory now."""
    Path("/proc/self/clear_refs").write_text("5")
    return memory("VmRSS")


def warm_up(subject):
    """Loads the compiled loops."""
    table = fp.Simulation(n_subjects=40).sample(0)
    table = table.assign(curve=table["subject"] % 4, subject=table["subject"] // len(subject) ** 2)
    fp.AMCEM().fit("y ~ x", table, seed=1, progress=False, **options(subject)).bands()


def options(subject):
    return {"subject": subject if len(subject) > 1 else subject[0], "domain": (0, 1)}


def measure(path, way):
    """`way` is "nested", "flat" or "cluster". The memory is what the fit adds to the table's."""
    table, subject, more = pd.read_pickle(path), ["subject"], {}
    if way == "nested":
        subject.append("curve")
    elif "curve" in table:
        table["subject"] = 7 * table["subject"] + table.pop("curve")
    if way == "cluster":
        import dask
        from distributed import Client

        dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
        more["client"] = Client(n_workers=2, threads_per_worker=1, dashboard_address=None)
        more["client"].run(warm_up, subject)
        at_workers = more["client"].run(forget_peak)
    warm_up(subject)
    before, began = forget_peak(), time.perf_counter()
    fit = fp.AMCEM().fit("y ~ x", table, seed=1, progress=False, **options(subject), **more)
    found = {
        "seconds": time.perf_counter() - began,
        "bytes a row": (memory("VmHWM") - before) / len(table),
        "GB in all": memory("VmHWM") / 1e9,
        "iterations": fit.history.sizes["iteration"],
        "converged": fit.converged,
        "noise variance": fit.noise_variance,
    }
    fit.bands()
    found["seconds with errors"] = time.perf_counter() - began
    found["bytes a row with errors"] = (memory("VmHWM") - before) / len(table)
    if more:
        peaks = more["client"].run(memory, "VmHWM")
        added = sum(peaks.values()) - sum(at_workers.values())
        found["workers' bytes a row"] = added / len(table)
        more["client"].close()
    return found


def sweep_seconds(table):
    """What one draw of every row in four chains costs the sampler alone, on two threads."""
    spent = []

    class Timed(fp.GibbsSampler):
        def sample(self, target, start, n_draws, rng):
            began = time.perf_counter()
            found = super().sample(target, start, 16, rng)[0]
            spent.append((time.perf_counter() - began) / found.size)
            return found[:, -n_draws:], {}

    runner = fp.AMCEM(sampler=Timed(), stopping=fp.AfterIterations(0), n_draws=4, n_threads=1)
    part = table[: 2**17]
    subjects = part.groupby([name for name in ("subject", "curve") if name in part]).ngroup()
    runner.fit("y ~ x", part.assign(subject=subjects), seed=1, progress=False)
    return float(np.median(spent)) * 4 * len(table) / 2


def compared(name, **ways):
    """`ways` has each run's label. The one called "other" is the other installation's."""
    from tests.benchmarks.installations import interpreters, printed_by

    interpreters()  # to skip before the large table is made
    table, found = fp.Simulation(**SIZES[name]).sample(1), {}
    with tempfile.TemporaryDirectory() as folder:
        table.to_pickle(path := Path(folder, "table.pickle"))
        for label, way in ways.items():
            found[label] = printed_by("other" if label == "other" else "this", __file__, path, way)
    yield f"{name}, where a sweep takes {sweep_seconds(table):.3f} s"
    yield pd.DataFrame(found).T.astype(float).round(4).to_string()


def sparse(_):
    yield from compared("100,000 x 12", this="flat", other="flat")
    yield from compared("1,000,000 x 12", this="flat")


def dense(_):
    yield from compared("8,700 x 1,440", this="flat", other="flat", cluster="cluster")


def weeks(_):
    yield from compared("2,000 x 7 x 1,440", this="nested", other="flat")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps(measure(*sys.argv[1:])))
