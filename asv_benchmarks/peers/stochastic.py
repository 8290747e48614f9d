"""Time to a given accuracy beside imate."""

import statistics
from functools import partial
from itertools import chain
from pathlib import Path

import numpy as np

import pylops_leja
from pylops_leja import gallery

from .. import problems
from ..benchmarks.models import lattice_logdet
from ..harness import CACHE, THREADS, note, row, table, timed
from ..references import IMATE_MAX_DEGREE, IMATE_PROBES, Tuning, imate_logdet, tune_imate
from .ours import logdet_call, time_logdet
from .plot import Race, plot_races

PLOT = Path(__file__).parents[2] / "docs" / "error-against-time.png"
T_RANGE = (-0.24, 0.24)


def against_imate(quick: bool) -> None:
    """Ask for imate's own half-width and for a tenth of it, and draw error against time."""
    table(
        "At imate's accuracy",
        *("problem", "rows", "imate degree", "atol", "imate (s)", "imate held", "ours (s)"),
        *("products", "our bar", "our true error", "held", "speed-up"),
    )
    races = []
    for case in chain(problems.generated(quick), problems.large_real(quick)):
        tuning = tune_imate(case.Q, case.truth)
        peer = timed(partial(imate_logdet, case.Q, tuning.degree), repeats=3)
        atol = tuning.half_width
        ours = time_logdet(case, atol=atol)
        row(
            *(case.name, case.Q.shape[0], f"{tuning.degree}{'' if tuning.unbiased else '+'}"),
            *(atol, peer.seconds, peer.check(case.truth), ours.seconds, ours.median("matvecs")),
            *(ours.median("error"), ours.true_error(case.truth), ours.check(case.truth)),
            peer.seconds / ours.seconds,
        )
        plotted = len(races) < len(problems.GENERATED)
        tighter = {k: time_logdet(case, atol=atol / k) for k in ((3, 10) if plotted else (10,))}
        races.append(Race(case.name, case.truth, atol, peer, {1: ours, **tighter}))
    note(
        "imate runs 30 probes at the smallest degree whose bias is inside its bar; atol is that "
        f"bar. With +, the bias is still outside at degree {IMATE_MAX_DEGREE}, so imate's time "
        "is a lower bound."
    )
    generated = races[: len(problems.GENERATED)]
    _print_tenth(races, generated)
    plot_races(generated, CACHE / PLOT.name if quick else PLOT)


def _print_tenth(races: list[Race], generated: list[Race]) -> None:
    def speed_up(race: Race) -> float:
        return 100 * race.imate.seconds / race.ours[10].seconds

    table(
        "At a tenth of imate's half-width",
        *("problem", "atol", "imate, scaled (s)", "ours (s)", "products", "our bar"),
        *("our true error", "held", "speed-up, scaled"),
    )
    for race in races:
        ours = race.ours[10]
        row(
            *(race.name, race.atol / 10, 100 * race.imate.seconds, ours.seconds),
            *(ours.median("matvecs"), ours.median("error"), ours.true_error(race.truth)),
            *(ours.check(race.truth), speed_up(race)),
        )
    note(
        "imate's time is scaled to 100 times the probes at the same degree, not measured. "
        "Geometric mean of the speed-up: "
        f"{statistics.geometric_mean(map(speed_up, generated)):,.0f} on the generated problems, "
        f"{statistics.geometric_mean(map(speed_up, races)):,.0f} on all."
    )


def tune_for_lattice(side: int) -> Tuning:
    """Tune imate for a GMRF on one a fifth as wide: bias grows as n, and the bar as √n."""
    small = problems.gmrf(side // 5)
    return tune_imate(small.Q, small.truth, share=1 / 5)


def curve(quick: bool) -> None:
    """Time the GMRF's whole likelihood curve beside imate at one θ."""
    side = 300 if quick else 5000
    degree = tune_for_lattice(side).degree
    case = problems.gmrf(side)
    peer = timed(partial(imate_logdet, case.Q, degree), repeats=1)
    atol, truth = peer.median("error"), case.truth
    del case

    W = gallery.lattice((side, side))
    thetas = np.linspace(*T_RANGE, 100)

    def whole_curve(seed: int) -> pylops_leja.Curve:
        result = pylops_leja.logdet_curve(W, T_RANGE, atol=atol, rng=seed, workers=THREADS)
        result(thetas)
        return result

    ours = timed(whole_curve, repeats=3)
    checked = {t: lattice_logdet(side, t) for t in (T_RANGE[0], problems.THETA, 0.1, T_RANGE[1])}
    points = [(result(t), exact) for result in ours.results for t, exact in checked.items()]
    first = points[0][0]
    hardest = logdet_call(gallery.gmrf((side, side), T_RANGE[0]).Q, atol=atol)(0)

    table(
        f"GMRF {side}²: a curve against one value, at atol = {atol:.0f}",
        *("computation", "time (s)", "products", "largest true error", "held"),
    )
    row(
        *(f"imate, θ = {problems.THETA} (one run)", peer.seconds, IMATE_PROBES * degree),
        *(peer.true_error(truth), peer.check(truth)),
    )
    row(
        *(f"`logdet_curve`, 100 values of θ in {list(T_RANGE)}", ours.seconds, first.matvecs),
        max(abs(point.value - exact) for point, exact in points),
        f"{sum(abs(point.value - exact) <= point.error for point, exact in points)}/{len(points)}",
    )
    miss = abs(hardest.value - checked[T_RANGE[0]])
    row(
        *(f"`logdet`, θ = {T_RANGE[0]}, the same options", "", hardest.matvecs, miss),
        f"{int(miss <= hardest.error)}/1",
    )
    note(
        f"The whole curve is {peer.seconds / ours.seconds:.3g} times as fast as imate's one value."
    )
