import numpy as np
import pytest

import fpmodel as fp
from fpmodel.testing import ContractError, check_sampler
from fpmodel.testing.effects import ExampleTarget, exact_effects

RIGHT = fp.MetropolisSampler().sample


class EllipticalSlice(fp.EffectSampler):
    def sample(self, target, start, n_draws, rng):
        state, draws = start, []
        for _ in range(n_draws):
            height = target.log_ratio(state) - rng.exponential(size=state.shape[:2])
            other, high = rng.normal(size=state.shape), rng.uniform(0, 2 * np.pi, height.shape)
            angle, low, is_open = high, high - 2 * np.pi, np.ones(height.shape, dtype=bool)
            while is_open.any():
                point = state * np.cos(angle)[..., None] + other * np.sin(angle)[..., None]
                is_open = target.log_ratio(point) < height
                low, high = np.where(angle < 0, angle, low), np.where(angle < 0, high, angle)
                angle = np.where(is_open, rng.uniform(low, high), angle)
            draws.append(state := point)
        return np.stack(draws, axis=1), {}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("sampler", [fp.MetropolisSampler(), EllipticalSlice()])
def test_right_samplers_pass(sampler, seed):
    check_sampler(sampler, seed=seed)


def with_ratio(log_ratio):
    def sample(target, *rest):
        methods = {"log_ratio": staticmethod(lambda state: log_ratio(target, state))}
        return RIGHT(type("Target", (), methods)(), *rest)

    return sample


@pytest.mark.parametrize(
    ("message", "sample"),
    [
        ("invariant", with_ratio(lambda target, state: target.log_density(state))),
        ("invariant", with_ratio(lambda target, state: 0.8 * target.log_ratio(state))),
        ("invariant", with_ratio(lambda target, state: np.zeros(state.shape[:2]))),
        (r"\(chain, draw, unit, rank\)", lambda *given: (RIGHT(*given)[0][..., 0], {})),
        ("hardly move", lambda _, start, n, rng: (start[:, None].repeat(n, axis=1), {})),
        ("not reproducible", lambda *given: RIGHT(*given[:3], np.random.default_rng())),
    ],
)
def test_wrong_samplers_are_rejected(message, sample):
    wrong = type("Wrong", (fp.EffectSampler,), {"sample": staticmethod(sample)})
    with pytest.raises(ContractError, match=f"^Wrong: .*{message}"):
        check_sampler(wrong())


def test_the_quadrature_matches_importance_sampling():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(200_000, 4, 2))
    weights = np.exp(ExampleTarget().log_ratio(points))[..., None]
    means = np.sum(weights * points, axis=0) / weights.sum(axis=0)
    np.testing.assert_allclose(exact_effects(1, rng).mean, means.ravel(), atol=0.02)
