"""One self-contained HTML page for a result, with the warnings on top."""

import base64
import io
from html import escape

from matplotlib.figure import Figure

from jaxsysid.estimation.result import Result
from jaxsysid.estimation.track_result import Track
from jaxsysid.reports.plots import draw
from jaxsysid.reports.tables import as_html

_STYLE = """
body { font: 16px/1.4 system-ui, sans-serif; max-width: 62rem; margin: 2rem auto; padding: 0 1rem; color: #222 }
.warning { background: #fff4e0; border-left: 4px solid #d98200; padding: .5rem .8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .9rem; text-align: right; border-bottom: 1px solid #ddd }
th:first-child, td:first-child { text-align: left; padding-left: 0 }
img { width: 100% }
footer { color: #666; font-size: .85rem }
"""


def page(result: Result | Track, title: str) -> str:
    picture = io.BytesIO()
    draw(Figure(), result).savefig(picture, format="png", dpi=130)
    versions = ", ".join(f"{name} {number}" for name, number in result.provenance["versions"].items())
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>{as_html(result)}"
        f'<img alt="Plots of the result" src="data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}">'
        f"<footer>{escape(versions)}; {escape(result.provenance['precision'])}</footer></html>"
    )
