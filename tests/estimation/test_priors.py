import numpy as np
import pytest
import scipy.stats

from jaxsysid.estimation.space.unknowns import Range


@pytest.mark.parametrize(("mean", "sd"), [(3.0, 0.4), (1.0, 5.0), (-30.0, 1.0), (45.0, 1.0)])
def test_a_gaussian_prior_is_cut_off_as_scipy_cuts_it_however_far_out(mean, sd):
    span, shares = Range(2.0, 6.0, bell=(mean, sd)), np.array([0, 1e-6, 0.3, 0.5, 0.99, 1])
    right = scipy.stats.truncnorm((2 - mean) / sd, (6 - mean) / sd, mean, sd)
    np.testing.assert_allclose(span.value(span.quantile(shares)), right.ppf(shares), rtol=1e-9)
    np.testing.assert_allclose(span.log_density(right.ppf(shares)), right.logpdf(right.ppf(shares)), rtol=1e-9)
