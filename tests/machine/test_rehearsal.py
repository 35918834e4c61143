from concurrent.futures import Future

from jaxsysid.machine import rehearsal


def test_chores_fill_the_wait_for_the_compiler_and_no_more(monkeypatch):
    monkeypatch.setattr(rehearsal, "cores", lambda: 2)
    compiling, done = Future(), []

    def failing():
        done.append("failing")
        raise ValueError("The real call will report this.")

    def last():
        done.append("last")
        compiling.set_result("a program")

    with rehearsal.meanwhile(failing, last, lambda: done.append("too late")):
        assert rehearsal.awaited(compiling, at_leisure=True) == "a program"
    assert done == ["failing", "last"]


def test_a_chore_ends_at_a_program_that_is_not_ready(monkeypatch):
    monkeypatch.setattr(rehearsal, "cores", lambda: 2)
    compiling, done = Future(), []
    chores = lambda: done.append(rehearsal.awaited(Future(), at_leisure=True)), lambda: compiling.set_result(1)
    with rehearsal.meanwhile(*chores):
        assert (rehearsal.awaited(compiling, at_leisure=True), done) == (1, [])
