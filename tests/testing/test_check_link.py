import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, ndtr

import fpmodel as fp
from fpmodel.testing import ContractError, check_link

LATENT = np.random.default_rng(0).standard_normal(60)
TABLE = pd.DataFrame(
    {
        "y": (LATENT > 0).astype(int),
        "answer": np.where(LATENT > 0, "yes", np.where(LATENT < -1, None, "no")),
        "grade": np.digitize(LATENT, [-0.7, 0, 0.8]),
        "value": LATENT,
        "limit": np.resize([-0.5, 0.2, np.nan], 60),
    },
    index=np.arange(60)[::-1] * 2,
)


class Sign(fp.Link):
    standardized = True

    def encode(self, outcome, table):
        return outcome.to_numpy(dtype=float)

    def intervals(self, outcomes, parameters):
        return np.where(outcomes > 0, 0, -np.inf), np.where(outcomes > 0, np.inf, 0)


@pytest.mark.parametrize(
    ("link", "outcome"),
    [
        (Sign(), "y"),
        (fp.ProbitLink(), "y"),
        (fp.ProbitLink(), "answer"),
        (fp.OrdinalLink(), "y"),
        (fp.OrdinalLink(), "grade"),
        (fp.OrdinalLink(levels=[3, 2, 1, 0]), "grade"),
        (fp.TobitLink(), "value"),
        (fp.TobitLink(lower=-0.5, upper=1), "value"),
        (fp.TobitLink(lower="limit"), "value"),
    ],
)
def test_right_links_pass(link, outcome):
    check_link(link, TABLE, outcome)


WRONG_SIGN = {
    "standardized must be set": {"standardized": None},
    "columns must be a tuple": {"columns": "limit"},
    "result of resolve": {"resolve": lambda _, outcome: None},
    "encode raised KeyError: 'limit'": {"encode": lambda _, y, table: table["limit"]},
    "encode as numbers": {"encode": lambda _, y, table: y.map({0: "no", 1: "yes"})},
    "encode must have shape": {"encode": lambda _, y, table: np.array([y, y])},
    "encode must treat each row": {"encode": lambda _, y, table: y - y.mean()},
    "intervals must treat each row": {"intervals": lambda _, y, p: (y, y + y.std())},
    "must return the pair": {"intervals": lambda _, y, p: np.column_stack([y, y])},
    "must not be empty": {"intervals": lambda _, y, p: (y, y - 1)},
    "must not hold NaN": {"intervals": lambda _, y, p: (y, np.where(y, np.nan, 1))},
    "parameter 0 moves no end": {"initial_parameters": lambda _, y: np.ones(1)},
    "simulate disagrees with intervals": {"simulate": lambda _, w, p, table: 1 * (w > 0.1)},
    "so probability must be too": {"events": lambda _, y: y},
    "from 0 to 1": {"probability": lambda _, mean, sd, p: 2 * ndtr(mean / sd)},
    "the event's chance": {"probability": lambda _, mean, sd, p: expit(1.7 * mean / sd)},
    "probability and events disagree with intervals": {
        "probability": lambda _, mean, sd, p: ndtr(-mean / sd),
        "events": lambda _, y: y,
    },
}
WRONG_ORDINAL = {
    "long step must not be empty": {"update": lambda _, p, step, scale: (p + step) / scale},
    "small step in full": {"update": lambda _, p, step, scale: p / scale},
    "divide the intervals' ends": {
        "update": lambda self, p, step, scale: fp.OrdinalLink.update(self, p, step, 1.0)
    },
    "thresholds must return a dict": {"thresholds": lambda _, p: p},
    "probability must have shape": {"probability": lambda _, mean, sd, p: ndtr(mean / sd)},
}


@pytest.mark.parametrize("message", WRONG_SIGN)
def test_wrong_links_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_link(type("Wrong", (Sign,), WRONG_SIGN[message])(), TABLE)


@pytest.mark.parametrize("message", WRONG_ORDINAL)
def test_wrong_links_with_parameters_are_rejected(message):
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_link(type("Wrong", (fp.OrdinalLink,), WRONG_ORDINAL[message])(), TABLE, "grade")


def test_a_bad_example_is_not_blamed_on_the_link():
    with pytest.raises(ValueError, match="no column 'floor'"):
        check_link(fp.TobitLink(lower="floor"), TABLE, "value")
    with pytest.raises(ValueError, match="at least two rows"):
        check_link(Sign(), TABLE[:1])


class BoxCox(fp.Link):
    standardized = False

    def encode(self, outcome, table):
        return outcome.to_numpy(dtype=float)

    def initial_parameters(self, outcomes):
        return np.full(1, 0.5)

    def intervals(self, outcomes, parameters):
        return ((outcomes ** parameters[0] - 1) / parameters[0],) * 2


def test_a_parameter_that_transforms_measurements_is_refused_for_want_of_a_jacobian():
    table = fp.Simulation(n_subjects=20, link=fp.TobitLink()).sample(1).eval("y = exp(y)")
    with pytest.raises(ContractError, match=r"Jacobian.*fpmodel\.Likelihood"):
        check_link(BoxCox(), table)
    with pytest.raises(ValueError, match=r"BoxCox.*Jacobian.*fpmodel\.Likelihood"):
        fp.AMCEM(link=BoxCox()).fit("y ~ x", table)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"probability": lambda _, mean, sd, p: expit(mean / sd)}, "would disagree with the fit"),
        ({"noise": fp.LogisticNoise}, r"is a class: write LogisticNoise\(\)"),
    ],
)
def test_a_fit_refuses_a_link_that_means_other_noise_than_it_has(small_table, members, message):
    with pytest.raises(ValueError, match=message):
        fp.AMCEM(link=type("Wrong", (fp.ProbitLink,), members)()).fit("y ~ x", small_table)
