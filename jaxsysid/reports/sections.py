"""The questions that the reports of every kind share."""

import re
from collections.abc import Sequence

from jaxsysid.reports import html

REPRODUCES, VALUES = "Does the model reproduce the record?", "What are the parameters and modes?"
REPAIRED, SEARCH = "What was repaired?", "How did the search go?"


def in_brief(warnings: Sequence[str]) -> str:
    """A warning's first sentence is its finding. The rest is advice, which has its own place."""
    return html.warnings(re.split(r"(?<=\.) (?=[A-Z])", warning)[0] for warning in warnings)


def what_next(warnings: Sequence[str], always: str) -> str:
    return html.part("What should I do next?", html.listed([*warnings, always]))
