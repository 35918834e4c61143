import dataclasses
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import jaxsysid as sid
from jaxsysid._caching import cached_property
from jaxsysid.compiler.platform import as_accelerator
from jaxsysid.estimation import Gradient
from jaxsysid.filters.running.memory import filter_bytes
from tests.support import KEY, approx, duffing, duffing_record

MODEL = duffing(initial_state=[0, 0])
UNKNOWNS = {"cubic": (1e5, 1e6)}
HEUN = sid.schemes.Heun(2)
GAUSSIAN = {"filter": sid.filters.extended(scheme=HEUN), "key": KEY}
slow = pytest.mark.slow


def records(*lengths):
    whole = [duffing_record(400, seed=length) for length in lengths]
    return {f"r{length}": record[:length] for length, record in zip(lengths, whole, strict=True)}


def numbers(result):
    return np.array([dataclasses.astuple(estimate) for estimate in result.parameters.values()])


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(GAUSSIAN, id="auto"),
        pytest.param({"method": "bank", "filter": sid.filters.bootstrap(256, scheme=HEUN), "key": KEY}, id="particles"),
        pytest.param(GAUSSIAN | {"method": Gradient(starts=2)}, id="gradient", marks=slow),
        pytest.param(GAUSSIAN | {"method": "augmented"}, id="augmented", marks=slow),
    ],
)
def test_each_result_is_that_of_the_record_alone(options):
    named = records(300, 270, 330)
    batch = sid.identify_many(MODEL, named, UNKNOWNS, **options)
    alone = sid.identify(MODEL, named["r300"], UNKNOWNS, **options)
    assert list(batch.results) == list(named)
    np.testing.assert_allclose(numbers(batch.results["r300"]), numbers(alone), rtol=1e-5)
    np.testing.assert_allclose(batch.results["r300"].fit.predicted, alone.fit.predicted, atol=1e-7)
    backwards = sid.identify_many(MODEL, list(named.values())[::-1], UNKNOWNS, together=2, **options)
    np.testing.assert_allclose(numbers(backwards.results[0]), numbers(batch.results["r330"]), rtol=1e-5)


@pytest.mark.parametrize("method", ["bank", pytest.param("auto", marks=slow)])
@pytest.mark.slow
def test_further_lengths_need_no_further_programs(method, caplog):
    first, later = records(300, 290), records(260, 333, 384)
    sid.identify_many(MODEL, first, UNKNOWNS, method=method, **GAUSSIAN)
    with jax.log_compiles(False), caplog.at_level("DEBUG", "jax._src.dispatch"):
        assert len(sid.identify_many(MODEL, later, UNKNOWNS, method=method, **GAUSSIAN).results) == 3
        assert "XLA compilation" not in caplog.text
        held = [one._with(hold="zero") for one in records(100, 90).values()]
        sid.identify_many(MODEL, held, UNKNOWNS, method=method, **GAUSSIAN)
        assert "XLA compilation" in caplog.text


@pytest.mark.parametrize("method", ["bank", pytest.param("auto", marks=slow)])
@pytest.mark.slow
def test_on_an_accelerator_the_records_are_stacked_and_give_the_same(method, monkeypatch):
    from jaxsysid.machine.pooling import Pool

    named, stacked, sizes = records(300, 270, 330, 310), Pool._stacked, []
    plain = sid.identify_many(MODEL, named, UNKNOWNS, method=method, **GAUSSIAN)
    monkeypatch.setattr(Pool, "_stacked", lambda *given: sizes.append(len(given[-1])) or stacked(*given))
    with as_accelerator(True):
        wide = sid.identify_many(MODEL, named, UNKNOWNS, method=method, together=3, **GAUSSIAN)
    assert max(sizes) == 3
    for name in named:
        np.testing.assert_allclose(numbers(wide.results[name]), numbers(plain.results[name]), rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["budget", "error"])
def test_an_accelerator_takes_no_more_records_than_fit(cause, monkeypatch):
    from jaxsysid.machine.pooling import Pool

    named, stacked, widths = records(300, 270, 330, 310), Pool._stacked, []
    options = {"method": "bank", "filter": sid.filters.bootstrap(2048, scheme=HEUN), "key": KEY}

    def watched(pool, function, frozen, count, each, served):
        if cause == "error" and each > 2:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9 bytes.")
        widths.append(each * (function.__name__ == "_run_share"))
        return stacked(pool, function, frozen, count, each, served)

    monkeypatch.setattr(Pool, "_stacked", watched)
    if cause == "budget":
        monkeypatch.setenv("JAXSYSID_MEMORY_GB", str(2.5 * filter_bytes(options["filter"], MODEL, named["r300"]) / 1e9))
    with as_accelerator(True):
        batch = sid.identify_many(MODEL, named, UNKNOWNS, together=4, **options)
    assert (max(widths), batch.failures) == (2, {})
    alone = sid.identify(MODEL, named["r270"], UNKNOWNS, **options)
    np.testing.assert_allclose(numbers(batch.results["r270"]), numbers(alone), rtol=1e-5)


def test_searches_that_wait_for_each_other_in_a_cached_property_all_get_in():
    class Search:
        @cached_property
        def place(self):
            return meeting.wait(60)

    meeting, searches = threading.Barrier(2), [Search(), Search()]
    with ThreadPoolExecutor(2) as threads:
        places = list(threads.map(lambda one: one.place, searches))
    assert (sorted(places), [one.place for one in searches]) == ([0, 1], places)


def test_a_bad_record_is_reported_and_the_rest_go_on():
    good = records(300)["r300"]
    named = {
        "=empty": good.with_outputs(np.full(300, np.nan)),
        "good": good,
        "wrong": "a.csv",
        "two": good.with_outputs(np.ones((300, 2))),
    }
    batch = sid.identify_many(MODEL, named, UNKNOWNS, **GAUSSIAN)
    assert (list(batch.results), list(batch.failures)) == (["good"], ["=empty", "wrong", "two"])
    assert "no measured value" in batch.failures["=empty"] in str(batch)
    table = batch.to_dataframe()
    assert table.loc["good", "cubic high"] == batch.results["good"].parameters["cubic"].high
    assert "2 output(s)" in table.loc["two", "error"]
    figure = batch.plot()
    assert figure.axes[0].lines[0].get_ydata() == approx([table.loc["good", "cubic"]])
    pyplot.close(figure)
    with pytest.raises(ValueError, match="Did you mean 'cubic'"):
        sid.identify_many(MODEL, [good], {"qubic": (0, 1)})
