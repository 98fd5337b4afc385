"""A fit in words and small tables."""

from html import escape
from typing import Any

import numpy as np

from fpmodel.data.nesting import Nesting
from fpmodel.marginal.importance import propagation_error
from fpmodel.marginal.propagation import log_likelihoods
from fpmodel.model.blocks import BLOCK_ROWS
from fpmodel.model.likelihoods.link import noise_of
from fpmodel.model.likelihoods.noise import GaussianNoise
from fpmodel.results.answers import Answers
from fpmodel.results.check.wording import describe_check
from fpmodel.results.intervals import all_intervals
from fpmodel.results.record import Record
from fpmodel.results.scales import presentation
from fpmodel.results.summary_tables import tables
from fpmodel.results.unit_effects import group_sds, item_sds

_LINE_WIDTH = 140


class Summary(str):
    """Text that shows as itself at a prompt, and as a table in a notebook."""

    _html: str

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


def summarize(answers: Answers, chains: dict[str, str] | None = None) -> Summary:
    """The study, then its results, and last the machinery.

    A posterior gives facts about its `chains`, in place of those about a run of AMCEM.
    """
    study, rest = (
        _study(answers._record, chains),
        [variances(answers), machinery(answers._record, chains)],
    )
    if not answers.converged:
        # No one should read the results without seeing that.
        name = "Chains" if chains else "Run"
        study[name] = rest[-1].pop(name)
    return laid_out([study, *tables(answers, is_posterior=chains is not None), *rest])


def laid_out(parts: list[Any]) -> Summary:
    """Each part is a dict of facts, or a caption and a table."""
    width = max(len(name) for part in parts if isinstance(part, dict) for name in part)
    texts, pages = [], []
    for part in parts:
        if isinstance(part, dict):
            facts = {name: value for name, value in part.items() if value}
            texts.append("\n".join(f"{name:<{width}}  {value}" for name, value in facts.items()))
            pages.append(_as_html(facts))
        else:
            caption, table = part
            texts.append(f"{caption}\n{table.to_string(line_width=_LINE_WIDTH)}")
            pages.append(f"<p>{escape(caption)}</p>{table.to_html()}")
    summary = Summary("\n\n".join(filter(None, texts)))
    summary._html = "".join(pages)
    return summary


def _as_html(facts: dict[str, str]) -> str:
    cell = 'style="text-align:left"'
    rows = "".join(
        f"<tr><th {cell}>{escape(name)}</th><td {cell}>{escape(value)}</td></tr>"
        for name, value in facts.items()
    )
    return f"<table>{rows}</table>"


def describe_units(nesting: Nesting) -> str:
    if nesting.depth == 1:
        return f"{nesting.n_outermost:,} subjects"
    units = zip(nesting.counts, nesting.names, strict=True)
    return " holding ".join(f"{count:,} '{name}' units" for count, name in units)


def describe_draws(record: Record) -> str:
    """What was kept, and what the memory budget dropped."""
    if not record.draws.data_vars:
        return "none (saved with draws=False)"
    sizes, settings = record.draws.sizes, record.settings
    n_subjects = record.cohort.panel.n_subjects
    text = (
        f"{sizes['chain']} chains; {sizes['draw']} draws each at every iteration, "
        f"{record.final.n_draws} at the last"
    )
    cuts = []
    if sizes["draw"] < settings["n_draws"]:
        cuts.append(f"the last {sizes['draw']} of {settings['n_draws']} draws")
    if sizes["subject"] < n_subjects:
        cuts.append(f"{sizes['subject']:,} of {n_subjects:,} subjects")
    if cuts:
        text += f" (cut to {' and '.join(cuts)} to fit {settings['draws_megabytes']:g} MB)"
        text += "; the estimates use all"
    return text


def _study(record: Record, chains: dict[str, str] | None) -> dict[str, str]:
    schema, cohort, link = record.schema, record.cohort, record.problem.link
    dropped = f" ({cohort.n_dropped:,} more dropped for missing values)" * (cohort.n_dropped > 0)
    coding = link._described()
    n_censored = round(record.problem.unmeasured_share(record.parameters) * cohort.panel.n_rows)
    if n_censored and link.has_noise:
        coding += presentation(record.problem).censored.format(count=n_censored)
    return {
        "Formula": schema.design.formula.whole_text,
        "Fitted with": ", ".join(record.companions),
        "Data": f"{describe_units(cohort.panel.nesting)}, {cohort.panel.n_rows:,} rows{dropped}, "
        f"{schema.time} {schema.axis}",
        "Terms that change": ", ".join(schema.design.changing_terms),
        "Surfaces": ", ".join(f"{f.label} over {f.axis}" for f in schema.design.functionals),
        "Crossed units": _describe_items(record),
        "Covariance by": _describe_groups(record),
        "Sampling weights": _describe_weights(record),
        "Link": coding,
        "Noise": "" if noise_of(link) == GaussianNoise() else repr(noise_of(link)),
        "Log-likelihood": "" if chains or record.companions else _describe_likelihood(record),
        "Check": describe_check(record),
    }


def variances(answers: Answers) -> dict[str, str]:
    record, facts = answers._record, {}
    if record.problem.has_own_noise:
        facts["Noise variance"] = f"{answers.noise_variance:.4g}"
        if answers.has_errors:
            noise = all_intervals(answers._distribution, 0.95).sel(parameter="noise_variance")
            interval = f"95% interval {noise['lower']:.3g} to {noise['upper']:.3g}"
            facts["Noise variance"] += f" ({noise.attrs['notes'] or interval})"
    if "thresholds" in record.history:
        last = answers.thresholds.to_series()
        facts["Thresholds"] = ", ".join(f"{name} at {value:.3f}" for name, value in last.items())
    if not record.problem.is_by_visit:
        facts["Component shares"] = _describe_components(record, None)
        for unit, name in enumerate(record.schema.units if record.parameters.units.size else ()):
            facts[f"  of '{name}' alone"] = _describe_components(record, unit)
    return facts


def machinery(record: Record, chains: dict[str, str] | None) -> dict[str, str]:
    return {
        "Basis": repr(record.settings["process"].basis),
        "Kernel": "" if chains else _describe_kernel(record),
        "Prior": record.prior.text if record.prior else "",
        **(chains or _describe_run(record)),
    }


def _describe_likelihood(record: Record) -> str:
    """At the estimate. A large table's is EP's, corrected by importance sampling on a part."""
    problem, panel = record.problem, record.cohort.panel
    if not (problem.link.has_noise or problem.link.defines("log_probability")):
        return ""
    total = log_likelihoods(problem, record.parameters) @ panel.of_units(panel.weights, 0)
    total += propagation_error(problem, record.parameters)
    text = f"{total:,.2f}" if panel.n_rows <= BLOCK_ROWS else f"about {total:,.0f}"
    return text + ", weighted" * panel.is_weighted + ", given the items" * bool(problem.n_item_coef)


def _describe_run(record: Record) -> dict[str, str]:
    """It names only those components that have acted on the estimate."""
    settings, has_iterated = record.settings, record.history.sizes["iteration"] > 1
    constraint = settings["constraint"]
    is_overruled = settings["prior"] and getattr(constraint, "_only_sets_prior", False)
    # Where every row is measured exactly, no latent value is free to move.
    has_sampled = has_iterated and np.isfinite(record.history.get("move_rate", 0)).any()
    acted = {"start": True, "sampler": has_sampled, "mstep": has_iterated}
    acted["mstep"] &= record.problem.n_outcomes == 1 and not record.companions
    parts = [repr(settings[role]) for role in acted if acted[role]]
    return {
        "Constraint": repr(constraint) if constraint and has_iterated and not is_overruled else "",
        "Algorithm": ", ".join([*parts, f"seed {record.seed}"]),
        "Run": record.status,
        "Standard errors": _describe_errors(record),
        "Draws kept": describe_draws(record),
    }


def _describe_components(record: Record, unit: int | None) -> str:
    eigenvalues = record.problem.components(record.parameters, unit=unit).eigenvalues
    return ", ".join(f"{share:.1%}" for share in eigenvalues[:4] / eigenvalues.sum())


def _describe_items(record: Record) -> str:
    if not (crossed := record.schema.design.random.crossed):
        return ""
    return "; ".join(
        f"{len(each.labels):,} '{each.name}' units, with an sd of {sd:.3g}"
        for each, sd in zip(crossed, item_sds(record, record.parameters), strict=True)
    )


def _describe_groups(record: Record) -> str:
    design, sds = record.schema.design, group_sds(record.problem, record.parameters)
    return ", ".join(
        f"{design.formula.by} = {label} (the curves' sd is {sd:.3g})"
        for label, sd in zip(design.random.group_labels, sds, strict=False)
    )


def _describe_weights(record: Record) -> str:
    name, panel = record.schema.survey.weights, record.cohort.panel
    effective = panel.of_units(panel.weights, 0).sum()
    return f"{name}, with an effective size of {effective:,.0f}" * (name is not None)


def _describe_kernel(record: Record) -> str:
    """With a value for each nested unit."""
    kernel = {
        str(name).removeprefix("process_"): " / ".join(f"{v:.3g}" for v in path.values[-1].flat)
        for name, path in record.history.items()
        if str(name).startswith("process_") and name != "process_parameters"
    }
    return ", ".join(f"{name} {values}" for name, values in kernel.items())


def _describe_errors(record: Record) -> str:
    if isinstance(record.errors, str):
        return f"none, because {record.errors}. Use fpmodel.bootstrap"
    count, cluster = record.cohort.independent.max() + 1, record.schema.cluster
    units = f"the {count:,} {record.schema.independent_units}".replace(
        " or values", " and the values"
    )
    if (strata := record.cohort.strata) is not None:
        units += f" within {strata.max() + 1:,} strata"
    if record.errors.sandwich:
        return f"a sandwich (CR2) between {units}, with each term's own degrees of freedom"
    if cluster is None:
        return "from the model alone, which trusts the fitted covariance"
    # As version 2 of the file kept them.
    return f"a sandwich between {units}, with common degrees of freedom"
