"""What `Result` and `Track` can both do. `reports` does the work, and is imported only when it is needed."""

import os
from typing import Any, cast


class Reportable:
    def __repr__(self) -> str:
        from jaxsysid.reports.tables import as_text

        return as_text(cast(Any, self))

    def _repr_html_(self) -> str:
        from jaxsysid.reports.tables import as_html

        return as_html(cast(Any, self))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write one file of numbers and text, which `sid.load` reads."""
        from jaxsysid.reports.storage import save

        save(cast(Any, self), path, overwrite=overwrite)

    def report(self, path: str | os.PathLike[str], *, title: str | None = None, overwrite: bool = False) -> None:
        """Write one HTML page that needs no other file."""
        from jaxsysid.reports.page import write_report

        write_report(cast(Any, self), path, title, overwrite)
