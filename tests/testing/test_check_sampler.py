import attrs
import numpy as np
import pytest
from scipy import stats

import fpmodel as fp
from fpmodel.testing import ContractError, check_sampler
from fpmodel.testing.exact import exact_distribution, example_target

RIGHT = fp.GibbsSampler().sample


@pytest.mark.parametrize(
    "sampler",
    [
        fp.GibbsSampler(),
        fp.BlockedGibbsSampler(),
        fp.ExactHMCSampler(),
        fp.ExactHMCSampler(travel_time=0.6),
    ],
    ids=repr,
)
def test_shipped_samplers_pass(sampler):
    check_sampler(sampler)


def with_draws(change):
    return lambda *given: (change(RIGHT(*given)[0]), {})


def with_target(name, change):
    def sample(target, *rest):
        return RIGHT(attrs.evolve(target, **{name: change(getattr(target, name))}), *rest)

    return sample


def advancing_in_place(target, start, n_draws, rng):
    draws, diagnostics = RIGHT(target, start, n_draws, rng)
    start[:] = draws[:, -1]
    return draws, diagnostics


def restarting(target, start, n_draws, rng):
    cold = np.clip(target.mean, target.lower, target.upper)
    return RIGHT(target, np.tile(cold, (len(start), 1)), n_draws, rng)


def copying_one_chain(target, start, n_draws, rng):
    return RIGHT(target, start[:1], n_draws, rng)[0].repeat(len(start), axis=0), {}


def overflowing_in_the_tail(draws):
    return np.where(draws > 11, np.inf, draws)


def shuffling_one_row(draws):
    if len(draws) > 3:
        draws[:, :, 0] = np.roll(draws[:, :, 0], 1, axis=0)
    return draws


WRONG = {
    "must return the pair": lambda *given: RIGHT(*given)[0],
    r"shape \(chain, draw, row\)": with_draws(lambda draws: draws.swapaxes(0, 1)),
    "diagnostics must be a dict": lambda *given: (RIGHT(*given)[0], {"steps": [1, 2]}),
    "sample raised AttributeError": lambda target, *_: target.covariance,
    "inside their intervals": with_target("upper", lambda upper: upper + 0.1),
    "finite .* far in the upper tail": with_draws(overflowing_in_the_tail),
    "arguments unchanged": advancing_in_place,
    "not reproducible": lambda *given: RIGHT(*given[:3], np.random.default_rng()),
    "its own random numbers": copying_one_chain,
    "hardly move": lambda _, start, n_draws, rng: (start[:, None].repeat(n_draws, axis=1), {}),
    "invariant: the mean": with_target("mean", lambda mean: mean + 0.1),
    "invariant: the (mean|variance)": with_target("grid_noise_sd", lambda sd: 1.05 * sd),
    "invariant: the covariance": with_draws(shuffling_one_row),
    "invariant": restarting,
}


@pytest.mark.parametrize("message", WRONG)
def test_wrong_samplers_are_rejected(message):
    wrong = type("Wrong", (fp.Sampler,), {"sample": staticmethod(WRONG[message])})
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_sampler(wrong())


def test_too_few_chains_for_a_standard_error_are_refused():
    with pytest.raises(ValueError, match="n_chains"):
        check_sampler(fp.GibbsSampler(), n_chains=4)


def test_quadrature_matches_the_closed_form_of_single_rows():
    target = example_target()
    claimed = exact_distribution(target, 1, np.random.default_rng(0))
    singles = [subject for subject in target.subjects() if len(subject.mean) == 1]
    assert len(singles) == 3
    for subject in singles:
        mean, sd, row = subject.mean[0], np.sqrt(subject.covariance[0, 0]), subject.rows.start
        ends = (subject.lower[0] - mean) / sd, (subject.upper[0] - mean) / sd
        exact = stats.truncnorm(*ends, mean, sd)
        assert claimed.mean[row] == pytest.approx(exact.mean(), rel=1e-8)
        assert claimed.covariance[row, row] == pytest.approx(exact.var(), rel=1e-5)
