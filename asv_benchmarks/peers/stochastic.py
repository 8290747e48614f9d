"""Time to a given accuracy beside imate."""

from functools import partial
from itertools import chain
from pathlib import Path

from .. import problems
from ..harness import CACHE, in_turns, note, row, table, timed
from ..references import IMATE_MAX_DEGREE, imate_logdet, tune_imate
from .ours import logdet_call, time_logdet
from .plot import Race, plot_races

PLOT = Path(__file__).parents[2] / "docs" / "error-against-time.png"
#: Where imate takes less than so many times our time, both are timed again in turns.
_CLOSE = 15


def against_imate(quick: bool) -> None:
    """Ask for imate's own half-width, and draw error against time."""
    table(
        "At imate's accuracy",
        *("problem", "rows", "imate degree", "atol", "imate (s)", "imate held", "ours (s)"),
        *("route", "products", "held", "speed-up", "slowest seed / median"),
    )
    races = []
    for case in chain(problems.generated(quick), problems.large_real(quick)):
        tuning = tune_imate(case.Q, case.truth)
        theirs = partial(imate_logdet, case.Q, tuning.degree)
        atol = tuning.half_width
        peer = timed(theirs, 1)
        ours = time_logdet(case, atol=atol)
        if peer.seconds < _CLOSE * ours.seconds:
            peer, ours = in_turns([theirs, logdet_call(case.Q, atol=atol)], 7)
        row(
            *(case.name, case.Q.shape[0], f"{tuning.degree}{'' if tuning.unbiased else '+'}"),
            *(atol, peer.seconds, peer.check(case.truth), ours.seconds, ours.results[0].method),
            *(ours.median("matvecs"), ours.check(case.truth, 1e-9)),
            peer.seconds / ours.seconds,
            ours.slowest / ours.seconds,
        )
        plotted = len(races) < len(problems.GENERATED)
        # The figure shows how interpolation converges, which the exact route would not.
        tighter = {k: time_logdet(case, method="leja", atol=atol / k) for k in (1, 3, 10) * plotted}
        races.append(Race(case.name, case.truth, atol, peer, tighter))
    note(
        "imate runs 30 probes at the smallest degree whose bias is inside its bar; atol is that "
        f"bar. With +, the bias is still outside at degree {IMATE_MAX_DEGREE}, so imate's time "
        "is a lower bound."
    )
    generated = races[: len(problems.GENERATED)]
    plot_races(generated, CACHE / PLOT.name if quick else PLOT)
