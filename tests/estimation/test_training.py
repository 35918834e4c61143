import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.models.elements import Neural, Spring
from tests.support import KEY, duffing, duffing_record

EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))
KNOWN = {"process_noise": 0.05, "measurement_noise": 0.01, "initial_state": [0.0, 0.0]}


@pytest.mark.slow
def test_a_neural_residual_learns_the_missing_cubic_force():
    simulation = sid.simulate(duffing(**KNOWN), duffing_record(500), key=KEY)
    elements = {
        "spring": Spring("ground", "mass", 158.0, 1.0),
        "residual": Neural("ground", "mass", extension=0.03, force=10.0, width=6),
    }
    model = sid.models.Structure({"mass": 1.0}, elements, [sid.models.sensors.Velocity("mass")], forces="mass", **KNOWN)
    trained = sid.train(model, simulation.record, "residual.network", filter=EXTENDED, steps=200)
    reach = np.linspace(*np.quantile(simulation.states[:, 0], [0.02, 0.98]), 9)
    learnt = [-trained.model.drift(0.0, np.array([x, 0.0]), np.zeros(1))[1] - 158 * x for x in reach]
    np.testing.assert_allclose(learnt, 3.45e5 * reach**3, atol=0.03 * 3.45e5 * np.abs(reach).max() ** 3)
    true = sid.run(EXTENDED, duffing(**KNOWN), simulation.record).log_likelihood
    assert trained.log_likelihood[0] + 1000 < true < trained.log_likelihood[-1] + 10
    assert trained.model.parameters()["spring.stiffness"] == 158
    with pytest.raises(ValueError, match="Unknown parameter to train"):
        sid.train(model, simulation.record, "residue")
