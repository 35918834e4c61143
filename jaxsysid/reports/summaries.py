"""A batch in brief: only the estimates and findings of each record, so that a long batch stays small."""

import dataclasses
import math
from typing import Any

from jaxsysid._messages import aligned
from jaxsysid.estimation.batch import Batch
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.estimation.results.repair import Repair
from jaxsysid.estimation.results.result import Result
from jaxsysid.reports import findings
from jaxsysid.reports.digits import is_fixed, rounded
from jaxsysid.reports.tables import labelled


@dataclasses.dataclass
class Summary:
    estimates: dict[Any, dict[str, Estimate]] = dataclasses.field(default_factory=dict)
    warnings: dict[Any, list[str]] = dataclasses.field(default_factory=dict)
    failures: dict[Any, str] = dataclasses.field(default_factory=dict)
    units: dict[str, str] = dataclasses.field(default_factory=dict)
    free_run: dict[Any, dict[str, float]] = dataclasses.field(default_factory=dict)
    repairs: dict[Any, list[Repair]] = dataclasses.field(default_factory=dict)
    repairs_in_words: dict[Any, str] = dataclasses.field(default_factory=dict)

    @staticmethod
    def of(batch: Batch) -> "Summary":
        summary = Summary(failures=batch.failures)
        for name, result in batch.results.items():
            summary.add(name, result)
        return summary

    def add(self, name: Any, result: Result) -> None:
        self.estimates[name], self.warnings[name] = result.parameters | result.derived, result.warnings
        self.units |= result.units
        self.free_run[name], self.repairs[name] = result.free_run, result.repairs
        self.repairs_in_words[name] = "; ".join(findings.sentence(result, repair) for repair in result.repairs)

    @property
    def parameters(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.estimates.values() for name in row))

    @property
    def varying(self) -> list[str]:
        """Without what no unknown moves."""
        moved = {name for row in self.estimates.values() for name, one in row.items() if not is_fixed(one)}
        return [name for name in self.parameters if name in moved] or self.parameters

    def free_run_lines(self) -> list[str]:
        errors = {record: findings.overall(one) for record, one in self.free_run.items()}
        ranked = sorted((record for record, error in errors.items() if not math.isnan(error)), key=errors.__getitem__)
        if not ranked:
            return ["No record has a free run to tell."]
        best, middle, worst = (findings.ratio_text(errors[ranked[at]]) for at in (0, len(ranked) // 2, -1))
        return [
            f"The free run's RMS error is {middle} of the record's sd in the median, from {best} ({ranked[0]}) to "
            f"{worst} ({ranked[-1]})."
        ]

    def frame(self) -> Any:
        import pandas as pd

        rows = {
            record: {
                f"{name} {key}".removesuffix(" mean"): getattr(one, key)
                for name, one in row.items()
                for key in ("mean", "sd", "low", "high")
            }
            | {"warnings": " ".join(self.warnings[record]), "error": ""}
            for record, row in self.estimates.items()
        }
        rows |= {record: {"warnings": "", "error": error} for record, error in self.failures.items()}
        index = pd.Index(list(rows), name="record", tupleize_cols=False)
        # A table of their own keeps these columns last, even if a later record has a further mode.
        found = [
            {"repairs": self.repairs_in_words.get(record, "")}
            | {f"free_run {channel}": ratio for channel, ratio in self.free_run.get(record, {}).items()}
            for record in rows
        ]
        return pd.concat([pd.DataFrame(list(rows.values()), index), pd.DataFrame(found, index)], axis=1)

    def rows(self) -> list[list[str]]:
        names = self.varying

        def cell(estimate: Estimate | None) -> str:
            return " ± ".join(rounded(estimate)[:2]) if estimate else ""

        body = [[str(record), *(cell(row.get(name)) for name in names)] for record, row in self.estimates.items()]
        table = [["record", *(labelled(name, self.units.get(name)) for name in names)], *body]
        errors = [findings.ratio_text(findings.overall(one)) if one else "" for one in self.free_run.values()]
        for column in (["free-run error", *errors], ["repairs", *map(findings.kinds, self.repairs.values())]):
            if any(column[1:]):
                table = [[*row, last] for row, last in zip(table, column, strict=True)]
        return table

    def cautions(self) -> list[str]:
        """Each different warning once, with its records."""
        records: dict[str, list[str]] = {}
        for record, warnings in self.warnings.items():
            for warning in warnings:
                records.setdefault(warning, []).append(str(record))
        return [
            f"{', '.join(names[:5])}{f' and {len(names) - 5} more' * (len(names) > 5)}: {text}"
            for text, names in records.items()
        ]

    def as_text(self) -> str:
        failed = [f"Failed: {record}: {error}" for record, error in self.failures.items()]
        return "\n".join([*aligned(self.rows()), *(f"Warning: {text}" for text in self.cautions()), *failed])
