from pathlib import Path

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.estimation import SMC, Augmented, Bank, Gradient
from jaxsysid.estimation.problem import journal
from tests.support import KEY, duffing, duffing_record

MODEL = duffing(initial_state=[0, 0])
UNKNOWNS = {"cubic": (1e5, 1e6)}
HEUN = sid.schemes.Heun(2)
GAUSSIAN = {"filter": sid.filters.extended(scheme=HEUN), "key": KEY}
slow = pytest.mark.slow


RECORD = duffing_record(400, seed=300)[:300]


@pytest.fixture
def banks(monkeypatch):
    """Counts the banks that really run, and stops the search at `banks.limit`."""
    answer, tally = journal._Journal.answer, type("Banks", (), {"count": 0, "limit": None})

    def counting(self, question, compute):
        def run():
            if tally.count == tally.limit:
                raise SystemExit
            tally.count += 1
            return compute()

        return answer(self, question, run)

    monkeypatch.setattr(journal._Journal, "answer", counting)
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_WRITES", -1)
    return tally


@pytest.mark.parametrize(
    "method",
    [
        "auto",
        Bank(),
        pytest.param(SMC(128), marks=slow),
        pytest.param(Gradient(starts=2), marks=slow),
        pytest.param(Augmented(), marks=slow),
    ],
    ids=str,
)
def test_a_search_continues_from_its_last_bank(method, banks, tmp_path):
    def search(name):
        banks.count = 0
        return sid.identify(MODEL, RECORD, UNKNOWNS, method=method, checkpoint=tmp_path / name, **GAUSSIAN)

    whole, total = search("whole.npz"), banks.count
    banks.limit = total - 1
    with pytest.raises(SystemExit):
        search("stopped.npz")
    banks.limit = None
    resumed = search("stopped.npz")
    assert banks.count == 2 < total
    np.testing.assert_equal((resumed.samples, resumed.steps), (whole.samples, whole.steps))


def test_a_checkpoint_of_other_data_or_other_code_is_not_used(banks, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(journal._log, "propagate", True)
    record, path = RECORD, tmp_path / "checkpoint.npz"
    sid.identify(MODEL, record, UNKNOWNS, checkpoint=path, **GAUSSIAN)
    changed = record.with_outputs(np.append(record.outputs[:-1], 0.1))
    found = sid.identify(MODEL, changed, UNKNOWNS, checkpoint=path, **GAUSSIAN)
    assert found.parameters == sid.identify(MODEL, changed, UNKNOWNS, **GAUSSIAN).parameters
    assert "have changed" in caplog.text
    for answer in (1.0, 2.0):
        with journal.kept(path, "the same name"):
            assert [journal.remembered(question, lambda a=answer: [a])[0] for question in (0, 1)] == [answer] * 2
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a jaxsysid checkpoint"):
        sid.identify(MODEL, record, UNKNOWNS, checkpoint=path, **GAUSSIAN)
    assert path.read_text() == "my notes"


def test_a_checkpoint_of_the_first_format_opens():
    path = Path(__file__).parents[1] / "checkpoint-1.npz"
    problem, entries = journal.read(path.read_bytes(), path)
    np.testing.assert_equal([answer for _, answer in entries], [([1.5, -np.inf], [[0, 3]]), ([2.5],)])
    assert (problem, entries[0][1][1].dtype, entries[1][0]) == ("example", np.int32, journal.digest(1)[:16])
