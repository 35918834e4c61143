"""What `identify_many` returns, and the page of `jaxsysid batch`."""

from typing import TYPE_CHECKING

from jaxsysid._messages import counted
from jaxsysid.estimation.batch import Batch
from jaxsysid.reports import drawing, html
from jaxsysid.reports.html import figure, paragraphs, part
from jaxsysid.reports.kinds.base import Presenter
from jaxsysid.reports.sections import REPAIRED, VALUES, what_next
from jaxsysid.reports.summaries import Summary

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class BatchPresenter(Presenter[Batch]):
    def draw(self, figure: "Figure") -> None:
        drawing.across.draw_across(figure, Summary.of(self.subject))

    def text(self) -> str:
        return Summary.of(self.subject).as_text()

    def frame(self) -> "DataFrame":
        return Summary.of(self.subject).frame()


def summary_page(summary: Summary, title: str) -> str:
    failed = [f"{record} has no result. {error}" for record, error in summary.failures.items()]
    names, cautions = summary.varying, summary.cautions()
    some = f"The first {drawing.across.MOST_SHOWN} of {len(names)}." * (len(names) > drawing.across.MOST_SHOWN)
    plot = figure("Across the records", some, drawing.across.draw_across, summary) if summary.estimates else ""
    repairs = [f"{record}: {words}." for record, words in summary.repairs_in_words.items() if words]
    doubted = sum(map(bool, summary.warnings.values()))
    warned = html.warnings([*failed, *[f"There are warnings on {counted(doubted, 'record')}."] * bool(doubted)])
    parts = [
        part("Does the model reproduce the records?", warned, paragraphs(summary.free_run_lines())),
        part(VALUES, plot, html.table(summary.rows())),
        part(REPAIRED, html.listed(repairs) or paragraphs(["Nothing."])),
        what_next(cautions, "Look at the worst record's own report, which jaxsysid batch writes with --reports."),
    ]
    return html.framed(title, "".join(parts))
