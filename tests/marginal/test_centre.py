from fpmodel.marginal.importance import log_likelihood


def test_lighter_smoothing_fits_the_data_better(small_fit):
    """This fit's penalty on x is stiff, so its Monte Carlo error must not steer the centre."""
    centre = log_likelihood(small_fit._record.problem, small_fit._distribution.centre)
    assert centre.sum() > small_fit.log_likelihood().sum()
