import pytest

from jaxsysid.estimation.checkpoints import journal


@pytest.fixture
def banks_run(monkeypatch):
    """For each bank that a search asks for, whether it was computed and not replayed. Each is written at once."""
    computed, remembered = [], journal.remembered

    def watched(question, compute):
        ran = []
        answer = remembered(question, lambda: ran.append(True) or compute())
        computed.append(bool(ran))
        return answer

    monkeypatch.setattr(journal, "remembered", watched)
    monkeypatch.setattr(journal, "_SECONDS_BETWEEN_WRITES", -1)
    return computed
