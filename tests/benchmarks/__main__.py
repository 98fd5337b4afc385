"""Run the benchmarks, or the named ones: python -m tests.benchmarks [name ...]"""

import argparse
import time

from tests.benchmarks import (
    accuracy,
    additions,
    checks,
    cohorts,
    counts,
    coverage,
    field,
    fits,
    installations,
    joint,
    maximum,
    nested,
    posterior,
    release,
    robustness,
    row_terms,
    samplers,
    schedules,
    terms,
    visits,
    wrong_subjects,
)

SUITE = {
    "first-fit": installations.first_fit,
    "madras": fits.madras,
    "coordinate": samplers.coordinate_update,
    "samplers": samplers.effective_draws,
    "nhanes": release.nhanes,
    "scaling": fits.scaling,
    "sparse": cohorts.sparse,
    "dense": cohorts.dense,
    "weeks": cohorts.weeks,
    "seeds": maximum.between_seeds,
    "bootstrap": fits.bootstrap,
    "held-out": accuracy.held_out,
    "dfrr": accuracy.against_dfrr,
    "field": field.accuracy,
    "gpboost": field.against_gpboost,
    "maximum": maximum.against_a_long_run,
    "fading": accuracy.fading,
    "schedules": schedules.sweep,
    "check": checks.check_calibration,
    "check-power": checks.check_power,
    "coverage": coverage.coverage,
    "noise-at-scale": coverage.noise_at_scale,
    "level": robustness.level,
    "wrong-subjects": wrong_subjects.level,
    "power": robustness.power,
    "last-visit": robustness.last_visit,
    "flare": robustness.flare,
    "counts-held-out": counts.held_out,
    "counts-level": counts.level,
    "counts-gpboost": counts.against_gpboost,
    "counts-sparse": counts.many_subjects,
    "counts-wearable": counts.wearable,
    "terms-level": terms.level,
    "terms-by-arm": terms.by_arm,
    "terms-cost": terms.cost,
    "visits-level": visits.level,
    "visits-gls": visits.against_gls,
    "joint-held-out": joint.held_out,
    "joint-unrelated": joint.unrelated,
    "joint-correlation": joint.correlation,
    "joint-dropout": joint.dropout,
    "joint-association": joint.association,
    "joint-cost": joint.cost,
    "joint-scaling": joint.scaling,
    "nested-published": nested.published,
    "nested-shares": nested.shares,
    "nested-level": nested.level,
    "nested-days": nested.new_days,
    "nested-cost": nested.cost,
    "posterior-calibration": posterior.calibrate,
    "posterior-numpyro": posterior.against_numpyro,
    "posterior-tables": release.posteriors,
    "posterior-small": posterior.small_studies,
    "additions": additions.additions,
    "row-terms": row_terms.changing_covariates,
    "release": release.twelve_tables,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="name", help=", ".join(SUITE))
    names = parser.parse_args().names or list(SUITE)
    if unknown := set(names) - set(SUITE):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    began = time.perf_counter()
    sum(i * i % 7 for i in range(20_000_000))
    yardstick = time.perf_counter() - began
    print(f"yardstick loop: {yardstick:.2f} s")
    for name in names:
        print(f"\n## {name}", flush=True)
        try:
            for line in SUITE[name](yardstick):
                print(line, flush=True)
        except fits.Absent as reason:
            print(f"skipped: {reason}")


if __name__ == "__main__":
    main()
