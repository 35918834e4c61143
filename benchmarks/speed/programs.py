"""What compiling costs: for the manual's examples, for a second record, and for many models in one process."""

import contextlib
import io
import multiprocessing
import re
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxsysid as sid
from benchmarks.speed import workload
from benchmarks.speed.release import ROOT
from benchmarks.speed.timing import Rows, peak_mb


def _apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def _listening() -> list[tuple[float, float, bool]]:
    """It fills with the start and end of each tracing, lowering and compilation, and whether it is the last kind."""
    spans = []

    def note(event: str, start: float, end: float, **_: Any) -> None:
        if "/compile/" in event:
            spans.append((start, end, "backend" in event))

    jax.config.update("jax_enable_compilation_cache", False)
    jax.monitoring.register_event_time_span_listener(note)
    return spans


def _covered(spans: list[tuple[float, float, bool]]) -> float:
    """They nest, and overlap between threads."""
    total = reached = 0.0
    for start, end, _ in sorted(spans):
        total, reached = total + max(0.0, end - max(start, reached)), max(reached, end)
    return total


def _examples(page: Path) -> list[dict[str, Any]]:
    import matplotlib

    matplotlib.use("Agg")
    spans, names, rows = _listening(), {"__name__": "__main__"}, []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        for number, code in enumerate(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL), 1):
            spans.clear()
            start = time.perf_counter()
            exec(code, names)
            times = {"seconds": time.perf_counter() - start, "tracing and compiling (s)": _covered(spans)}
            longest = max((end - begin for begin, end, compiling in spans if compiling), default=0.0)
            rows.append({"example": f"{page.name} {number}", **times, "longest compilation (s)": longest})
    return rows


def manual(quick: bool) -> Rows:
    """Each page in a new process, and its examples in turn."""
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))):
        if "```python" in page.read_text("utf-8"):
            yield from _apart(_examples, page)


def _two_lengths(work: str) -> dict[str, Any]:
    spans, model, key, row = _listening(), workload.built_in_model(), jax.random.key(0), {"work": work}
    filter, whole = workload.named_filter("optimal", 256), workload.record(1280)
    calls = {
        "run": lambda record: sid.run(filter, model.replace({"cubic": workload.TRUE_CUBIC}), record, key=key),
        "run_bank": lambda record: sid.run_bank(filter, model, {"cubic": workload.cubics(8)}, record, key=key),
        "identify": lambda record: sid.identify(model, record, {"stiffness": (50, 400), "cubic": (1e5, 1e6)}),
    }
    for length in (1280, 1100):
        spans.clear()
        start = time.perf_counter()
        calls[work](whole[:length])
        row |= {f"{length} samples (s)": time.perf_counter() - start}
    return row | {"compilations for the second": sum(compiling for *_, compiling in spans)}


def lengths(quick: bool) -> Rows:
    return (_apart(_two_lengths, work) for work in ("run", "run_bank", "identify"))


def _many_models(count: int) -> list[dict[str, Any]]:
    rows, most, record, start = [], 0, sid.Record(outputs=np.zeros(4), dt=1), time.perf_counter()
    for number in range(1, count + 1):

        class Decay(sid.models.DiscreteModel):
            state_size, input_size, noise_size = 1, 0, 1

            def transition(self, t: Any, x: Any, u: Any, w: Any, rate: float = 1 / number) -> Any:
                return rate * x + w

            def observe(self, t: Any, x: Any, u: Any) -> Any:
                return x

        sid.run(sid.filters.extended(), Decay(measurement_noise=1.0), record)
        most = max(most, Path("/proc/self/maps").read_bytes().count(b"\n"))
        if number % (count // 5) == 0:
            used = {"peak (MB)": peak_mb(), "seconds": time.perf_counter() - start}
            rows.append({"models": number, "most memory maps": most, **used})
    return rows


def many_models(quick: bool) -> Rows:
    """Each is a class of its own, and so a new program. Only Linux lists its memory maps."""
    yield from _apart(_many_models, 500) if Path("/proc/self/maps").exists() else ()
