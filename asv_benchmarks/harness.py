"""What the commands share: options, timing, tables and a cache on disk."""

import argparse
import json
import math
import os
import platform
import statistics
import time
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

THREADS = 2
CACHE = Path(__file__).parent / ".asv" / "cache"

_PACKAGES = (
    "pylops-leja numpy scipy numba pylops imate scikit-primate scikit-sparse scikit-fem jax matfree"
)


def parser(description: str | None, parts: Iterable[str]) -> argparse.ArgumentParser:
    """Return a parser with the options that every command takes."""
    names = list(parts)
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--only", nargs="+", choices=names, default=names, help="parts to run")
    options.add_argument("--quick", action="store_true", help="small sizes, as a check")
    return options


def print_machine() -> None:
    """Print the hardware and the versions that the figures belong to."""
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES.split():
        found = next(iter(metadata.distributions(name=package)), None)
        if found is not None:
            versions.append(f"{package} {found.version}")
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    print(
        f"{models[0] if models else platform.processor()} ({platform.machine()}), "
        f"{os.cpu_count()} cores, {memory:.0f} GiB, {platform.system()}.\n{', '.join(versions)}.",
        flush=True,
    )


def table(title: str, *columns: str) -> None:
    """Start a Markdown table. Its rows follow as they are measured."""
    print(f"\n### {title}\n")
    row(*columns)
    row(*["---"] * len(columns))


def row(*cells: object) -> None:
    """Print one row of a Markdown table, with three significant digits for floats."""
    print("| " + " | ".join(map(text, cells)) + " |", flush=True)


def note(sentence: str) -> None:
    """Print a paragraph below a table."""
    print(f"\n{sentence}", flush=True)


def text(cell: object) -> str:
    """Format a table cell."""
    if isinstance(cell, bool | np.bool_):
        return "yes" if cell else "no"
    if isinstance(cell, int | np.integer):
        return f"{cell:,}"
    if isinstance(cell, float | np.floating):
        return f"{cell:,.0f}" if 999.5 <= abs(cell) < 1e9 else f"{cell:.3g}"
    return str(cell)


@dataclass(frozen=True)
class Timing:
    """The wall times of some calls, and what each returned."""

    times: Sequence[float]
    results: Sequence[Any]

    @property
    def seconds(self) -> float:
        return statistics.median(self.times)

    @property
    def slowest(self) -> float:
        return max(self.times)

    def median(self, field: str) -> Any:
        """Return the median of one field of the results."""
        return statistics.median_low(getattr(result, field) for result in self.results)

    def true_error(self, truth: float) -> float:
        """Return the median distance of the estimates from `truth`."""
        return statistics.median(abs(result.value - truth) for result in self.results)

    def check(self, truth: float, rounding: float = 0.0) -> str:
        """Say how many bars hold `truth`, and flag any run that failed.

        A truth from a factorisation has a relative `rounding` of its own.
        """
        slack = rounding * abs(truth)
        held = sum(abs(r.value - truth) <= r.error + slack for r in self.results)
        verdict = f"{held}/{len(self.results)}"
        if not all(abs(r.value - truth) <= 3 * r.error + slack for r in self.results):
            verdict += " **wrong**"
        if not all(r.converged for r in self.results):
            verdict += " **unconverged**"
        return verdict


def timed(call: Callable[[int], Any], repeats: int = 5, once_above: float = math.inf) -> Timing:
    """Time `call(seed)` for seeds 0, 1, ...

    Three calls are enough once they have taken a second, and one that takes `once_above` seconds.
    """
    # Idle BLAS and OpenMP threads spin for a while, and would steal a core from this timing.
    time.sleep(0.15)
    seconds: list[float] = []
    results = []
    while len(seconds) < repeats and (len(seconds) < 3 or sum(seconds) < 1):
        start = time.perf_counter()
        results.append(call(len(seconds)))
        seconds.append(time.perf_counter() - start)
        if seconds[0] > once_above:
            break
    return Timing(seconds, results)


def in_turns(calls: Sequence[Callable[[int], Any]], repeats: int) -> list[Timing]:
    """Time several calls for each seed in turn, so that a change in load meets them alike.

    A quick call runs twice, and its second time counts. As in `timed`, its memory is then warm.
    """
    times: list[list[float]] = [[] for _ in calls]
    results: list[list[Any]] = [[] for _ in calls]
    for seed in range(repeats):
        for i, call in enumerate(calls):
            runs = timed(lambda _, call=call, seed=seed: call(seed), 2, once_above=1.0)
            times[i].append(runs.times[-1])
            results[i].append(runs.results[-1])
    return [Timing(*pair) for pair in zip(times, results, strict=True)]


def cached(label: str, Q: Any, compute: Callable[[], Any]) -> Any:
    """Return `compute()`, kept as JSON under the checksum of the CSR matrix `Q`."""
    checksum = zlib.crc32(Q.data, zlib.crc32(Q.indices.astype(np.int64)))
    path = CACHE / f"{label}-{Q.shape[0]}-{checksum:08x}.json"
    if not path.exists():
        result = json.dumps(compute())
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_text(result)
    return json.loads(path.read_text())
