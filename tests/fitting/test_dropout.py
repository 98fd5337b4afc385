"""Dropout that follows the unseen curve, at the visits or by a hazard."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr
from scipy.stats import norm

import fpmodel as fp
from fpmodel.cli import main
from fpmodel.data.joint.events import EXPOSURE, EventTimes, FollowUp
from fpmodel.data.timeaxis import TimeAxis
from tests import joint

pytestmark = pytest.mark.filterwarnings("ignore:the model misses")
START = {"stopping": fp.AfterIterations(0)}
LEVEL = START | {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(1))}
LINE = START | {"process": fp.LatentGaussianProcess(fp.PolynomialBasis(2))}


def study(hazard, n=120, kind="measured", seed=1):
    return joint.leaving(kind, n, np.random.default_rng(seed), hazard=hazard)[0]


@pytest.mark.slow(strict=True)
@pytest.mark.parametrize("hazard", [False, True])
def test_the_last_means_are_those_of_everyone_at_thousands_of_subjects(hazard):
    table, last = joint.leaving("measured", 2000, np.random.default_rng(2), hazard=hazard)
    fit = joint.fit_leaving("measured", table, **START)
    alone = fp.AMCEM(link=fp.GaussianLink(), **START).fit("y ~ arm", table, seed=1, progress=False)
    complete, association = last.groupby("arm")["y"].mean().values, fit.intervals()
    together, ignoring = (each.means("arm", [1]).squeeze() for each in (fit["y"], alone))
    assert np.all(abs(together["estimate"] - complete) < 2.5 * together["se"])
    assert np.all(together["estimate"] - ignoring["estimate"] > together["se"] / 2)
    assert abs(association["estimate"] - 0.8) < 3 * association["se"]
    assert not fit.check()["flagged"].any()


def at_nodes(fit, rows):
    """With one basis function: the subject's level at many nodes, and its posterior weights."""
    nodes, weights = hermegauss(150)
    mean = fit["y"].coef([0]).values[:, 0] @ [1, rows["arm"].iloc[0]]
    levels = mean + np.sqrt(fit["y"].covariance([0]).item()) * nodes
    of_rows = norm.pdf(rows["y"].to_numpy()[:, None], levels, np.sqrt(fit["y"].noise_variance))
    return levels, weights / weights.sum() * of_rows.prod(axis=0)


def association(fit):
    """The one that predictions use. `intervals` reports it under a lighter prior."""
    return fit._record.structure.alphas(fit._record.parameters.shared).item()


@pytest.mark.slow(strict=True)
def test_a_hazards_likelihood_and_chance_of_staying_are_their_integrals():
    table = study(hazard=True).assign(x=lambda rows: 1.0 * (rows["time"] > 0.4) * rows["arm"])
    fit = joint.fit_leaving("measured", table, "constant(x) + current(y)", **LEVEL)
    (level, effect), alpha = fit["event"].coef([0]).values[:, 0], association(fit)
    for _, rows in table.query("subject < 12").groupby("subject"):
        (levels, weights), (end, event, x) = (
            at_nodes(fit, rows),
            rows[["end", "event", "x"]].iloc[-1],
        )
        rates = np.exp(level + alpha * levels)
        exposure = end + x * (end - 0.5) * np.expm1(effect)
        wanted = weights @ ((rates * np.exp(effect * x)) ** event * np.exp(-rates * exposure))
        assert fit.log_likelihood(rows).item() == pytest.approx(np.log(wanted), abs=0.005)

        early = rows.query("time < 0.4")
        weights, last = at_nodes(fit, early)[1], early["time"].max()
        chances = [weights @ np.exp(-rates * max(t, last)) for t in (0, 0.6, 1)]
        assert np.allclose(
            fit.staying(early, [0, 0.6, 1]), np.divide(chances, chances[0]), atol=0.005
        )


def test_a_hazard_that_shoots_up_before_the_event_is_paid_for():
    """exp(s (t - T)) has the integral 1 / s. The nodes must find it even where it is steep."""
    rows = pd.DataFrame({"id": [1], "t": [0.0]})
    axis = TimeAxis.covering(np.array([0.0, 1.0]), None, "t")
    follow_up = FollowUp.of(rows, "id", "t", axis, np.array([True]))
    events = EventTimes(np.ones(1), np.array([True]))
    nodes, is_event = follow_up.at_risk(["id"], np.zeros(1), events, np.linspace(0, 1, 25))
    assert nodes["t"][is_event].tolist() == [1]
    totals = [nodes[EXPOSURE] @ (s * np.exp(s * (nodes["t"] - 1))) for s in (12, 1000)]
    assert totals[0] == pytest.approx(1, abs=0.01)
    assert totals[1] >= 1


def with_missed_visits(table):
    """The yes is then on a row of its own, at the first visit that was missed."""
    missed = table.query("drop == 1").assign(time=lambda rows: rows["time"] + 1 / 6, y=np.nan)
    missed["time"] = joint.VISITS[np.rint(6 * missed["time"]).astype(int)]
    return pd.concat([table.assign(drop=np.where(table["time"] > 0, 0, np.nan)), missed])


def test_a_covariate_that_only_the_stayers_have_is_refused():
    with pytest.raises(ValueError, match="'y' changes from visit to visit, and is missing where"):
        joint.fit_leaving("measured", with_missed_visits(study(False)), "constant(y) + current(y)")
    table = with_missed_visits(study(False)).eval("dose = time + 0 * y")
    runner = fp.AMCEM(link={"y": fp.GaussianLink(), "drop": fp.ProbitLink()})
    with pytest.raises(ValueError, match="'dose' changes from visit to visit"):
        runner.fit(["y ~ constant(dose)", "drop ~ current(y)"], table)


def test_visits_a_little_off_the_schedule_are_counted_once():
    table = study(hazard=False)
    moved = table.copy()
    moved.loc[table.query("time == 0.5").index[:3], "time"] += [0.01, 0.02, 0.03]
    fit, other = (joint.fit_leaving("measured", each, **LINE) for each in (table, moved))
    rows = pd.DataFrame({"subject": 0, "time": joint.VISITS[:2], "arm": 0, "y": [0.5, 1]})
    wanted = fit.staying(rows, joint.VISITS[2:])
    assert np.allclose(other.staying(rows, joint.VISITS[2:]), wanted, atol=0.01)
    for shift in (-0.01, 0.01):
        off = rows.assign(time=rows["time"] + [0, shift])
        assert np.allclose(fit.staying(off, joint.VISITS[2:]), wanted, atol=0.01)


def test_a_chance_of_staying_that_cannot_be_known_is_refused():
    table = study(hazard=False).eval("age = subject % 7")
    table["time"] += np.random.default_rng(0).uniform(0, 0.1, len(table))
    fit = joint.fit_leaving("measured", table, "constant(age) + current(y)", **LINE)
    with pytest.raises(ValueError, match="follow no schedule"):
        fit.staying(table)
    with pytest.raises(ValueError, match="needs 'age', which some subjects have in no row"):
        fit.staying(table.assign(age=table["age"].where(table["subject"] > 0)), [0.5, 1])


def test_an_outcome_without_a_curve_shows_that_its_subject_stayed():
    table = study(hazard=True)
    table["count"] = np.random.default_rng(0).poisson(np.exp(table["y"] / 2))
    links = {"y": fp.GaussianLink(), "count": fp.PoissonLink(), "event": fp.HazardLink("end")}
    formulas = ["y ~ 1", "count ~ current(y)", "event ~ current(y)"]
    fit = fp.AMCEM(link=links, **LINE).fit(formulas, table, seed=1, progress=False)
    rows = pd.DataFrame({"subject": 0, "time": [0, 0.5], "y": [1, None], "count": [None, 2]})
    at_visit, later = fit.staying(rows, [0.5, 1]).values[0]
    assert later < at_visit == pytest.approx(1)


@pytest.mark.parametrize("hazard", [False, True])
def test_a_forecast_does_not_read_the_event_that_came_later(hazard):
    table = study(hazard)
    fit, first = joint.fit_leaving("measured", table, **LINE), table.query("time == 0")
    forecasts = (
        fit.predict(rows, [1])["y"] for rows in (first, first[["subject", "time", "arm", "y"]])
    )
    xr.testing.assert_identical(*forecasts)


@pytest.mark.slow(strict=True)
def test_the_associations_error_is_its_profiles_beside_the_measured_value():
    """The two are nearly collinear. One error to each side should cost the objective 1 in all."""
    table = study(hazard=False, n=300)

    def fitted(value=""):
        return joint.fit_leaving("measured", table, f"constant(y) + current(y{value})", **LINE)

    free = fitted().with_model_errors()
    centre, error = association(free), free.intervals()["se"].item()
    below, at, above = (fitted(f", {centre + k * error}").log_posterior() for k in (-1, 0, 1))
    assert 2 * at - below - above == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("follows_visit", [True, False])
def test_the_chance_of_being_seen_at_a_visit_is_its_integral(follows_visit):
    table = study(hazard=False)
    if not follows_visit:
        table = with_missed_visits(table)
    fit = joint.fit_leaving("measured", table, **LEVEL)
    level, alpha = fit["drop"].coef([0]).item(), association(fit)
    rows = table[table["subject"] == table.query("time == 1")["subject"].iloc[0]].iloc[:3]
    levels, weights = at_nodes(fit, rows)
    stays = ndtr(-level - alpha * levels)
    chances = np.array([weights @ stays ** max(k, 2) for k in range(7)])
    assert np.allclose(fit.staying(rows, joint.VISITS), chances / chances[0], atol=0.005)


def test_a_fixed_association_of_0_is_the_fit_that_ignores_dropout():
    table = study(hazard=True)
    fits = [
        joint.fit_leaving("measured", table, f"current(y, {each})", **LINE) for each in (0, 1.5)
    ]
    alone = fp.AMCEM(link=fp.GaussianLink(), **LINE).fit("y ~ arm", table, seed=1, progress=False)
    band = alone.bands([0, 1])
    assert np.all(abs(fits[0]["y"].coef([0, 1]) - alone.coef([0, 1])) < 0.1 * band["se"])
    assert fits[1]["y"].coef([1])[0] > fits[0]["y"].coef([1])[0] + band["se"][0, 1] / 2
    assert fits[0].intervals().sizes["parameter"] == 0
    assert "events" in fits[0].summary()


def test_dates_and_an_event_in_one_row_change_nothing():
    table, origin = study(hazard=True), pd.Timestamp("2020-01-01")
    dated = table.assign(
        **{n: origin + pd.to_timedelta(600 * table[n], "D") for n in ("time", "end")}
    )
    dated[["end", "event"]] = dated[["end", "event"]].mask(dated.duplicated("subject"))
    wanted, found = (joint.fit_leaving("measured", each, **LINE) for each in (table, dated))
    xr.testing.assert_allclose(found.intervals(), wanted.intervals(), rtol=1e-4)
    a_day = found["event"].coef([origin]).item()
    assert a_day + np.log(600) == pytest.approx(wanted["event"].coef([0]).item(), abs=1e-4)


@pytest.mark.slow(strict=True)
def test_two_kinds_of_event_and_a_saved_fit(tmp_path):
    from matplotlib import pyplot

    table = study(hazard=True).assign(
        status=lambda rows: rows["event"] * (1 + rows["subject"] // 2 % 2)
    )
    names = ["status == 1", "status == 2"]
    links = {"y": fp.GaussianLink()} | dict.fromkeys(names, fp.HazardLink("end"))
    formulas = ["y ~ arm", *(f"({name}) ~ constant(1) + current(y)" for name in names)]
    fit = fp.AMCEM(link=links, **LINE).fit(formulas, table, seed=1, progress=False)
    either = joint.fit_leaving("measured", table, "constant(1) + current(y)", **LINE)
    arms = pd.DataFrame({"arm": [0, 1]})
    assert np.allclose(fit.staying(arms, [0.5, 1]), either.staying(arms, [0.5, 1]), atol=0.03)
    fit.save(tmp_path / "events.nc", draws=False)
    loaded = fp.load(tmp_path / "events.nc")
    xr.testing.assert_allclose(loaded.staying(arms, [1]), fit.staying(arms, [1]))
    assert loaded[names[0]].summary() == fit[names[0]].summary()
    assert len(fp.plot.staying(loaded)) == 2
    assert len(fp.plot.coef(loaded[names[0]])) == 1
    assert len(fp.plot.history(loaded["y"])) == 3
    pyplot.close("all")
    with pytest.raises(AttributeError, match="no curve of its own, and so no comparisons"):
        fit[names[0]].comparisons("arm")
    with pytest.raises(ValueError, match="missing at random"):
        fit["y"].impute(table)


def test_the_check_names_a_risk_that_changes_over_time():
    table = study(hazard=False, n=600)
    late = table.query("0.6 < time < 0.7 and subject % 2 == 0")
    table.loc[late.index, "drop"] = 1
    table = table[~(table["subject"].isin(late["subject"]) & (table["time"] > 0.7))]
    with pytest.warns(fp.DataWarning, match=r"data of drop: .* leaving constant\(1\) out"):
        joint.fit_leaving("measured", table, **START)


def changed(table, column, value):
    """In the second row of a subject who stays."""
    table = table.copy()
    stayer = table.query("time == 1")["subject"].iloc[0]
    table.loc[table.index[table["subject"] == stayer][1], column] = value
    return table


@pytest.mark.parametrize(
    ("hazard", "spoil", "message"),
    [
        (True, lambda t: t.assign(end=t["end"] / 2), "has a row at time .* after the end"),
        (True, lambda t: changed(t, "end", 0.99), "the event time 'end' changes within subject"),
        (True, lambda t: changed(t, "event", 1), "the event 'event' changes within subject"),
        (True, lambda t: t.assign(event=0), "no events at all"),
        (True, lambda t: t.assign(event=2 * t["event"]), r"holds \[2\].*\(event == value\) ~"),
        (True, lambda t: t.assign(end=30 * t["end"]), "have the same units"),
        (True, lambda t: t.assign(end=t["end"].where(t["event"] == 1)), "have no 'end'"),
        (True, lambda t: t.assign(event=t["event"].where(t["event"] == 1)), "have no 'event'"),
        (
            True,
            lambda t: t.assign(y=t["y"].mask(t.duplicated("subject", keep="last"))),
            "'y' in more than one row",
        ),
        (False, lambda t: t.assign(drop=t["drop"].where(t["drop"] == 1)), "it must be 0 at"),
        (True, lambda t: t.assign(end=t.groupby("subject")["time"].transform("max")), "no time at"),
        (False, lambda t: changed(t, "drop", 1), "after its event 'drop'"),
        (False, lambda t: t.assign(drop=0), "no events at all"),
    ],
)
def test_bad_events_are_named(hazard, spoil, message):
    with pytest.raises(ValueError, match=message):
        joint.fit_leaving("measured", spoil(study(hazard)), **LINE)


def test_a_hazard_needs_another_outcome():
    table = study(hazard=True)
    with pytest.raises(ValueError, match=r"add current\(y\)"):
        joint.fit_leaving("measured", table, "arm")
    with pytest.raises(ValueError, match="HazardLink goes with another outcome"):
        fp.AMCEM(link=fp.HazardLink("end")).fit("event ~ arm", table)


@pytest.mark.slow(strict=True)
def test_the_densitys_gradient():
    table = study(hazard=True, n=40)
    table["z"] = table["y"] + np.random.default_rng(0).standard_normal(len(table)) > 0
    links = {"y": fp.GaussianLink(), "z": fp.ProbitLink(), "event": fp.HazardLink("end")}
    formulas = ["y ~ arm", "z ~ 1", "event ~ current(y) + current(z)"]
    density = (
        fp.AMCEM(link=links, **LINE).fit(formulas, table, seed=1, progress=False).log_density()
    )
    vector, change = np.random.default_rng(1).standard_normal((2, len(density.initial)))
    for is_moved in (np.arange(len(vector)) < density.n_parameters) == np.array([[True], [False]]):
        step = 1e-5 * change * is_moved
        measured = (density(vector + step)[0] - density(vector - step)[0]) / 2
        assert density(vector)[1] @ step == pytest.approx(measured, rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fpmodel.ConvergenceWarning")
def test_the_posterior_is_near_the_fit(tmp_path):
    """With 150 subjects the two differ by a fraction of a standard error. So do 400 draws'
    means."""
    table = study(hazard=False, n=150)
    table["z"] = table["y"] / 2 + np.random.default_rng(0).standard_normal(len(table))
    links = {"y": fp.GaussianLink(), "z": fp.GaussianLink(), "drop": fp.ProbitLink()}
    formulas = ["y ~ arm", "z ~ 1", "drop ~ constant(1) + current(y)"]
    fit = fp.AMCEM(link=links, **LINE).fit(formulas, table, seed=1, progress=False)
    posterior = fit.sample(200, chains=2, tune=100, seed=1, progress=False)
    for ours, theirs in [
        (posterior.intervals(), fit.with_model_errors().intervals()),
        (posterior["y"].bands([0, 1]), fit.with_model_errors()["y"].bands([0, 1])),
    ]:
        assert np.all(abs(ours["estimate"] - theirs["estimate"]) < 0.6 * theirs["se"])
        assert np.allclose(ours["se"], theirs["se"], rtol=0.3)
    rows = table.query("subject < 4 and time < 0.4")
    assert np.allclose(posterior.staying(rows, [1]), fit.staying(rows, [1]), atol=0.05)
    assert np.allclose(
        posterior.predict(rows, [1])["z"]["latent"], fit.predict(rows, [1])["z"]["latent"], atol=0.1
    )
    posterior.save(tmp_path / "posterior.nc")
    assert fp.load(tmp_path / "posterior.nc").summary() == posterior.summary()
    assert "diverging" in posterior.to_arviz().sample_stats


@pytest.mark.slow(strict=True)
def test_the_command_line(tmp_path, capsys):
    table = study(hazard=True, n=60)
    table.assign(z=table["y"] + np.random.default_rng(0).standard_normal(len(table)) > 0).to_csv(
        tmp_path / "trial.csv", index=False
    )
    arguments = ["fit", str(tmp_path / "trial.csv"), "--subject", "subject", "--time", "time"]
    for formula, link in {
        "y ~ arm": "gaussian",
        "z ~ arm": "probit",
        "event ~ current(y)": "hazard",
    }.items():
        arguments += ["--formula", formula, "--link", link]
    arguments += ["--n-basis", "4", "--compare", "arm", "--out", str(tmp_path / "out")]
    assert main(arguments) != 0
    assert "needs --event-time" in capsys.readouterr().err
    assert main([*arguments, "--event-time", "end"]) == 0
    assert "association[event ~ current(y)]" in capsys.readouterr().out
    shared = pd.read_csv(tmp_path / "out-shared.csv", index_col="parameter")
    assert np.allclose(shared["estimate"], fp.load(tmp_path / "out.nc").intervals()["estimate"])
    assert set(pd.read_csv(tmp_path / "out.csv")["outcome"]) == {"y", "z", "event"}
    assert set(pd.read_csv(tmp_path / "out-comparisons.csv")["outcome"]) == {"y", "z"}
    assert len(pd.read_csv(tmp_path / "out-correlations.csv")) == 101
