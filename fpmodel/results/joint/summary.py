"""A fit of several outcomes in words and small tables."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from fpmodel.marginal.importance import propagation_error
from fpmodel.marginal.joint.importance import joint_log_likelihood
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.model.blocks import BLOCK_ROWS
from fpmodel.results.check.wording import describe_check
from fpmodel.results.joint.quantities import shared_intervals, shared_quantities
from fpmodel.results.joint.record import JointRecord
from fpmodel.results.joint.tests import joint_tests
from fpmodel.results.summary import Summary, describe_units, laid_out, machinery, variances
from fpmodel.results.summary_tables import p_value_text, tables


def summarize_joint(answers: Any) -> Summary:
    """For `JointAnswers`."""
    record, chains = answers._record, answers._chains
    curved = record.structure.curved
    n_visits = np.count_nonzero(record.cohort.panel.outcomes[:, curved].any(axis=1))
    study = {
        "Outcomes": ", ".join(answers.outcomes),
        "Data": f"{describe_units(record.cohort.panel.nesting)}, {n_visits:,} visits, "
        f"{record.schema.time} {record.schema.axis}",
        "Log-likelihood": "" if chains else _describe_likelihood(record),
    }
    how = machinery(record, chains)
    if not answers.converged:
        name = "Chains" if chains else "Run"
        study[name] = how.pop(name)
    parts = [study, *_shared(answers, slice(None)), *_tests(answers)]
    for outcome in range(len(answers.outcomes)):
        parts += _of_outcome(answers, outcome)
    return laid_out([*parts, how])


def summarize_dependent(answers: Any, outcome: int) -> Summary:
    prefix = f"association[{answers.outcomes[outcome]} ~ "
    with answers._record.threads():
        facts, *rest = _of_outcome(answers, outcome)
        return laid_out([facts, *_shared(answers, lambda t: t.index.str.startswith(prefix)), *rest])


def _shared(answers: Any, rows: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    record = answers._record
    if not (kinds := list(shared_quantities(record.schema, record.problem))):
        return
    if answers.has_errors:
        found = shared_intervals(answers._distribution, 0.95).to_pandas().rename_axis(None)
        table = found[["estimate", "se", "lower", "upper"]].map("{:.3g}".format)
        table = table.set_axis(["estimate", "se", "2.5%", "97.5%"], axis=1)
        if not answers._chains:
            table["p"] = found["p_value"].map(p_value_text)
    else:
        names = [f"{each.kind}[{label}]" for each in kinds for label in each.labels]
        estimates = np.concatenate([each.quantity(record.parameters) for each in kinds])
        table = pd.DataFrame({"estimate": estimates}, names).map("{:.3g}".format)
    if len(table := table.loc[rows]):
        yield "Between the outcomes", table


def _tests(answers: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    if answers._chains or not answers.has_errors:
        return
    tests = joint_tests(answers._distribution, [each._distribution for each in answers._own])
    if tests.sizes["term"]:
        table = tests.to_pandas().rename_axis(None)
        table = table.assign(**{"no effect": table["p_value"].map(p_value_text)})
        yield "Tests of each term across the outcomes (p-values)", table[["no effect", "outcomes"]]


def _of_outcome(answers: Any, outcome: int) -> list[Any]:
    own, joint = answers._own[outcome], answers._record
    record, link = own._record, own._record.problem.link
    panel, n_dropped = record.cohort.panel, record.cohort.n_dropped
    size = f"{panel.n_rows:,} rows" + f" ({n_dropped:,} more dropped for missing values)" * (
        n_dropped > 0
    )
    if outcome in joint.schema.exits:
        size = f"{panel.outcomes.reshape(panel.n_rows, -1)[:, 0].sum():,.0f} events"
    facts = {
        "Outcome": record.schema.design.formula.whole_text,
        "Link": link._described(),
        "Data": f"{panel.n_subjects:,} subjects, {size}",
        "Check": describe_check(record),
    }
    facts |= variances(own) if outcome in joint.structure.curved else {}
    # The first table counts the subjects.
    return [facts, *islice(tables(own, is_posterior=bool(answers._chains)), 1, None)]


def _describe_likelihood(record: JointRecord) -> str:
    """As for one outcome."""
    problem, panel = record.problem, record.cohort.panel
    if not all(link.has_noise or link.defines("log_probability") for link in record.links):
        return ""
    total = log_likelihoods(problem, record.parameters) @ panel.weights
    total += propagation_error(problem, record.parameters, joint_log_likelihood)
    text = f"{total:,.2f}" if panel.n_rows <= BLOCK_ROWS else f"about {total:,.0f}"
    return text + ", weighted" * panel.is_weighted
