"""The choice of a fit is a pure function of its statistics, and terms are chosen by a regression alone."""

import numpy as np
import pytest
from scipy import signal

import jaxsysid as sid
from jaxsysid.estimation.methods.auto.examination.decision import Comparison, Reason, Statistics, decided
from jaxsysid.estimation.methods.auto.examination.score import Regression
from jaxsysid.estimation.methods.auto.examination.selection import chosen_terms
from jaxsysid.estimation.methods.auto.examination.soundness import soundness_of
from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm
from jaxsysid.estimation.methods.auto.examination.terms.level import Level
from jaxsysid.estimation.problem.flaws import Flaw, Kind

APART = Comparison(error_by_likelihood=0.6, error=0.2, chance=1e-9, sharper=1.0)
WRONG = Statistics("auto", predictable=0.4, comparison=APART)
CLOSE = APART._replace(error_by_likelihood=0.21, chance=0.5)


@pytest.mark.parametrize(
    ("changes", "fit", "reason"),
    [
        ({}, "free_run", Reason.MISFIT),
        ({"asked": "likelihood"}, "likelihood", Reason.ASKED),
        ({"asked": "free_run", "predictable": 0.0}, "free_run", Reason.ASKED),
        ({"predictable": 0.01}, "likelihood", Reason.SOUND),
        ({"predictable": 0.0, "lacks_physics": True}, "free_run", Reason.MISFIT),
        ({"has_feedback": True}, "likelihood", Reason.FEEDBACK),
        ({"growth": 20.0}, "likelihood", Reason.UNSTABLE),
        ({"comparison": None}, "likelihood", Reason.NO_FREE_RUN),
        ({"comparison": APART._replace(error=0.9)}, "likelihood", Reason.UNEXPLAINED),
        ({"comparison": APART._replace(error=np.nan)}, "likelihood", Reason.UNEXPLAINED),
        ({"comparison": APART._replace(error=0.5), "is_driven": False}, "likelihood", Reason.UNEXPLAINED),
        ({"comparison": CLOSE}, "free_run", Reason.MISFIT),
        ({"comparison": CLOSE._replace(sharper=5.0)}, "likelihood", Reason.AGREED),
        ({"blames_noise": True}, "likelihood", Reason.COLOURED),
        ({"blames_noise": True, "is_linear": True}, "free_run", Reason.MISFIT),
        ({"comparison": CLOSE, "blames_noise": True, "is_linear": True}, "likelihood", Reason.COLOURED),
    ],
)
def test_each_branch_of_the_decision(changes, fit, reason):
    assert decided(WRONG._replace(**changes))[:2] == (fit, reason)


COUNT = 2000
FLAW, SECOND_FLAW = (Level(Flaw(Kind.OFFSET, channel), {}) for channel in range(2))
LAW, PASSIVE = PhysicsTerm("a law", None, None), PhysicsTerm("a damper", None, None, is_passive=True)


def regression(errors, base, **effects):
    """Of errors that hold the terms' effects, so that each slope is minus its effect."""
    terms = {"flaw": FLAW, "second_flaw": SECOND_FLAW, "law": LAW, "passive": PASSIVE}
    slopes = -np.array([base, *effects.values()])
    axes = {terms[name]: [axis] for axis, name in enumerate(effects, 1)}
    return Regression(errors[:, None], slopes[..., None], -slopes @ errors, slopes @ slopes.T, [0], axes)


def draws(seed, count=5):
    return np.random.default_rng(seed).normal(size=(count, COUNT))


def test_a_gain_is_the_fall_of_the_least_squares():
    noise, base, first, second, _ = draws(0)
    errors, effect = noise + 0.3 * first + base, first + 2 * base + second
    found = regression(errors, base, flaw=effect, law=second)
    left = [
        np.linalg.lstsq(np.transpose(columns), errors)[1][0] for columns in ([base, second], [base, second, effect])
    ]
    assert found.gain(FLAW, [FLAW, LAW]) == pytest.approx(left[0] - left[1])
    assert np.sum(found.rest([FLAW, LAW]) ** 2) == pytest.approx(left[1])


@pytest.mark.parametrize(("truth", "winner"), [("flaw", FLAW), ("law", LAW)])
def test_of_two_terms_that_look_alike_the_true_one_is_chosen_alone(truth, winner):
    noise, base, shared, first, second = draws(1)
    effects = {"flaw": shared + 0.15 * first, "law": shared + 0.15 * second}
    found = regression(noise + 3 * effects[truth], base, **effects)
    # The loop refits between its rounds, which changes nothing where the slopes are exact.
    assert chosen_terms(found, chosen_terms(found, [], ()), ()) == [winner]


def test_a_tie_goes_to_one_flaw_but_not_to_two():
    noise, base, first, second, _ = draws(2)
    assert chosen_terms(regression(noise + first, base, flaw=first, law=first), [], ()) == [FLAW]
    both = regression(noise + 9 * first + second, base, flaw=first, second_flaw=second, law=9 * first + second)
    assert chosen_terms(both, [FLAW, SECOND_FLAW], ()) == [LAW]


def test_a_term_in_disguise_or_of_the_wrong_sign_gains_nothing():
    noise, base, effect, *_ = draws(3)
    assert chosen_terms(regression(noise + base - effect, base, flaw=2 * base, passive=effect), [], ()) == []
    assert chosen_terms(regression(noise + effect, base, passive=effect), [], ()) == [PASSIVE]


def test_slow_noise_earns_no_offset_though_it_gains_one_much():
    slow = [signal.lfilter([1], [1, -0.98], draws(seed, 1)[0]) for seed in range(30)]
    found = [regression(one / one.std(), draws(99)[0], flaw=np.ones(COUNT)) for one in slow]
    assert sum(one.gain(FLAW, []) > one.charge(FLAW) for one in found) > 15
    assert sum(bool(chosen_terms(one, [], ())) for one in found) <= 2


def test_soundness_tells_colour_from_a_wrong_model_and_both_from_feedback():
    noise, force, *_ = draws(4)

    def of(residuals, inputs=force):
        return soundness_of(residuals[:, None], [sid.Record(inputs, noise, dt=1.0)])

    assert of(noise) == (0, 0, 0, False)
    assert of(signal.lfilter([1], [1, -0.6], noise))[:3] == pytest.approx((0.36, 0, 0), abs=0.04)
    wrong, closed = of(noise + np.roll(force, 3)), of(noise, force + np.roll(noise, 2))
    assert wrong[:3] == pytest.approx((0, 0.5, 0), abs=0.04) and not wrong.has_feedback
    assert closed[:3] == pytest.approx((0, 0, 0.5), abs=0.04) and closed.has_feedback and closed.is_white
    assert of(noise + np.roll(force, 100)) == (0, 0, 0, True)
