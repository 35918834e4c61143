import pytest

from tests.selection import in_share, is_touched


@pytest.mark.parametrize("first", [0, 5, 1234])
def test_eight_commits_in_a_row_run_each_test_once(first):
    for test in (f"tests/test_a.py::test_b[{number}]" for number in range(200)):
        assert sum(in_share(test, f"{count}/8") for count in range(first, first + 8)) == 1


@pytest.mark.parametrize(
    ("changed", "touched"),
    [
        ("jaxsysid/filters/foresight/pilot.py", ["filters"]),
        ("jaxsysid/filters/linear/bank.py", ["filters/linear"]),
        ("jaxsysid/estimation/methods/auto/examination/course.py", ["estimation/methods"]),
        ("tests/filters/test_a.py", ["filters"]),
        ("tests/filters/test_b.py", []),
        ("docs/filters.md", []),
    ],
)
def test_a_change_takes_the_tests_of_its_nearest_folder(changed, touched):
    folders = ["filters", "filters/linear", "estimation", "estimation/methods"]
    assert [one for one in folders if is_touched(f"tests/{one}/test_a.py::test_b", [changed])] == touched


@pytest.mark.parametrize("changed", ["README.md", "docs/filters.md", "notebooks/banks.ipynb"])
def test_a_change_to_the_manual_runs_its_examples(changed):
    assert is_touched("tests/test_docs.py::test_a[b]", [changed])
