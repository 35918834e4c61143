import shutil
from pathlib import Path

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.compiler.platform import as_accelerator
from jaxsysid.estimation import SMC, Augmented, Bank, Gradient
from jaxsysid.estimation.checkpoints import journal, likeness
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


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_opens_and_is_replayed(version, tmp_path):
    path = Path(__file__).parents[1] / f"checkpoint-{version}.npz"
    problem, entries, *_ = journal.read(path.read_bytes(), path)
    np.testing.assert_equal([entry.answer for entry in entries], [([1.5, -np.inf], [[0, 3]]), ([2.5],)])
    assert (problem, entries[0][1][1].dtype, entries[1][0]) == ("example", np.int32, journal.digest(1)[:16])
    with journal.kept(shutil.copy(path, tmp_path / "copy.npz"), "example"):
        journal.remembered(0, lambda: entries[0].answer)
        assert journal.remembered(1, lambda: [[9.0]])[0] == [2.5]


HEIGHTS, POINTS = np.linspace(-900, 400, 9), np.random.default_rng(0).uniform(1e5, 1e6, (4, 9))


def replayed(path, heights=HEIGHTS, points=POINTS):
    """How many banks after the first came from the file."""
    ran = []
    with journal.kept(path, "a job"):
        for row in points:
            journal.remembered({"cubic": row}, lambda: ran.append(1) or [heights])
    return len(points) - len(ran)


@pytest.mark.parametrize(
    ("change", "moved", "count", "said"),
    [
        ({"heights": HEIGHTS * (1 + 1e-12), "points": POINTS * (1 + 1e-13)}, False, 3, "Resuming"),
        ({"heights": HEIGHTS + np.sin(HEIGHTS)}, True, 3, "Another kind of machine"),
        ({"heights": HEIGHTS + np.sin(HEIGHTS)}, False, 0, "starts afresh"),
        ({"heights": HEIGHTS - 200}, True, 0, "starts afresh"),
        ({"points": POINTS * [[1], [1], [1 + 1e-6], [1]]}, True, 1, "Only 2 of the 4 banks"),
        ({"points": np.vstack([POINTS[:3], POINTS[3, ::-1]])}, False, 2, "Only 3 of the 4 banks"),
    ],
)
def test_another_machine_may_round_differently(change, moved, count, said, banks, tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(journal._log, "propagate", True)
    replayed(tmp_path / "checkpoint.npz")
    if moved:
        monkeypatch.setattr(likeness, "machine", lambda: "another")
    with caplog.at_level("INFO", "jaxsysid"):
        assert replayed(tmp_path / "checkpoint.npz", **change) == count
    assert said in caplog.text


def test_the_code_of_a_users_own_parts_is_known():
    class Soft(sid.models.Duffing):
        def observe(self, t, x, u):
            return x[:1]

    assert likeness.code_of(MODEL) == likeness.code_of(duffing(cubic=1.0)) != likeness.code_of([Soft(1.0, 1.0, 1.0)])


@slow
def test_a_search_resumes_on_a_machine_whose_programs_differ(banks, tmp_path, monkeypatch):
    options = {"checkpoint": tmp_path / "checkpoint.npz", **GAUSSIAN}
    whole, total = sid.identify(MODEL, RECORD, UNKNOWNS, **options), banks.count
    monkeypatch.setattr(likeness, "machine", lambda: "another")
    with as_accelerator(True):
        resumed = sid.identify(MODEL, RECORD, UNKNOWNS, **options)
    assert banks.count - total < total / 2
    assert resumed.parameters["cubic"].mean == pytest.approx(whole.parameters["cubic"].mean, rel=1e-6)
