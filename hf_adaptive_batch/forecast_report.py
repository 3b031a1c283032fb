"""From the times of a forecast's steps to its table and its advice."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from .sizing.strategies import FEWEST_STEPS, FEWEST_STEPS_SO_FAR

# Where the default cap has taken the batch on the benchmark jobs, and what the tests add to a run.
_USUAL_GROWTH, _LEAST_GROWTH, _MOST_GROWTH = 4.5, 2, 12
_TESTS, _MOST_TESTS = 1.02, 1.08
_WORTH_IT = 0.9
# A figure is unsteady if it may be off by more than this share, or if it comes from fewer rounds.
_STEADY_WITHIN = 0.1
_FEWEST_ROUNDS = 3
# Two standard errors of a median, in median deviations over the root of the count.
_MARGIN = 2 * 1.86

Rounds = Sequence[float]  # the seconds of a step in each round, or NaN where a round has no such step


@dataclass(frozen=True)
class Ratio:
    """A time as a part of the stock run's, with the range in which it probably lies."""

    middle: float
    low: float
    high: float
    has_few_rounds: bool = False

    @classmethod
    def of(cls, seconds: Rounds, stock: Rounds, growth: float = 1) -> "Ratio | None":
        """A round's steps meet much the same machine. The median leaves out a round with a check or a stall."""
        ratios = [own / growth / theirs for own, theirs in zip(seconds, stock, strict=False)]
        ratios = [ratio for ratio in ratios if not math.isnan(ratio)]
        if not ratios:
            return None
        middle = median(ratios)
        margin = _MARGIN * median(abs(ratio - middle) for ratio in ratios) / len(ratios) ** 0.5
        low, high = max(middle - margin, min(ratios)), min(middle + margin, max(ratios))
        return cls(middle, low, high, len(ratios) < _FEWEST_ROUNDS)

    @property
    def is_steady(self) -> bool:
        return self.high - self.low <= 2 * _STEADY_WITHIN * self.middle

    @property
    def pays(self) -> bool | None:
        """None where the timings leave it open."""
        return None if not self.is_steady and self.low < _WORTH_IT <= self.high else self.middle < _WORTH_IT

    @property
    def range(self) -> str:
        return "" if self.is_steady else f" ({self.low:.2f} to {self.high:.2f})"

    def __str__(self) -> str:
        return f"about {self.middle:.2f} of the time{self.range}"


_STOCK = Ratio(1, 1, 1)


@dataclass(frozen=True)
class Regrouped:
    """Steps that have the first batch, under `regroup=True`."""

    seconds: Rounds
    obstacle: str | None = None  # why batches cannot share a pass
    has_own_sampler: bool = False  # whose batches share a pass only under `regroup=True`, also in a grown step
    seconds_in_checks: float = 0.0  # of the first regrouped steps


def describe(
    seconds: Mapping[float, Rounds],
    first_batch_size: int,
    stock_steps: int,
    obstacle: str | None,
    regrouped: Regrouped | None = None,
) -> str:
    """
    Args:
        seconds: The steps' times by their growth. Those of growth 1 are the stock Trainer's, and below 1 is the
            smallest step.
        obstacle: Why the batch cannot grow in this run.
        regrouped: None if the user has turned regrouping off.
    """
    stock = seconds.get(1, ())
    grown = {k: ratio for k in sorted(seconds) if k > 1 and (ratio := Ratio.of(seconds[k], stock, k))}
    alone = Ratio.of(regrouped.seconds, stock) if regrouped else None
    small = {f"1/{1 / k:.0f}×": ratio for k in seconds if k < 1 and (ratio := Ratio.of(seconds[k], stock, k))}
    rows = ({"1× regrouped": alone} if alone else {}) | {f"{k:g}×": ratio for k, ratio in grown.items()} | small
    if not obstacle and (stock_steps < 2 * FEWEST_STEPS or not grown):
        obstacle = f"a run of {stock_steps:,} steps, or its epoch, is too short"
    lines = _table(rows, stock, first_batch_size)
    if obstacle:
        lines.append(f"A growing batch is not worth adding here, at any `eta`: {obstacle}.")
    else:
        lines.append(_advice_on_growth(grown, stock_steps))
    if regrouped and regrouped.obstacle:
        lines.append(f"`regroup=True` would gain nothing: your batches stay apart, because {regrouped.obstacle}.")
    elif regrouped and alone:
        # Later checks, which widen the first ones' evidence, take about as long again.
        checks = 2 * regrouped.seconds_in_checks / median(each for each in stock if not math.isnan(each))
        with_growth = None if obstacle else _run_time(grown | {1: alone}, stock_steps)
        lines.append(_advice_on_regrouping(alone, with_growth, checks, stock_steps))
        if regrouped.has_own_sampler and not obstacle:
            lines.append(
                "The figures for a growing batch hold only with `regroup=True`, since your sampler is your own."
            )
    lines += map(_advice_on_starting_small, small.values())
    return "\n".join([*lines, *_caveats(list(rows.values()))])


def _table(rows: Mapping[str, Ratio], stock: Rounds, first_batch_size: int) -> list[str]:
    if not (timed := [each for each in stock if not math.isnan(each)]):
        return []
    speed = first_batch_size / median(timed)
    lines = ["batch          samples a second   time against stock"]
    for name, ratio in {"1×": _STOCK, **rows}.items():
        lines.append(f"{name:<12} {speed / ratio.middle:>18,.1f} {ratio.middle:>20.2f}{ratio.range}")
    return [*lines, ""]


def _run_time(ratios: Mapping[float, Ratio], stock_steps: int, last_growth: float = _USUAL_GROWTH) -> Ratio:
    """Of a whole run, whose batch grows as fast as the default cap lets it."""
    allowed = np.linspace(0, stock_steps, 1000) // FEWEST_STEPS_SO_FAR
    growths = allowed.clip(1, min(last_growth, stock_steps // FEWEST_STEPS))
    timed = sorted(ratios, reverse=True)

    def total(figure: Callable[[Ratio], float]) -> float:
        return _TESTS * np.interp(1 / growths, [1 / k for k in timed], [figure(ratios[k]) for k in timed]).mean()

    return Ratio(total(lambda ratio: ratio.middle), total(lambda ratio: ratio.low), total(lambda ratio: ratio.high))


def _advice_on_growth(grown: Mapping[float, Ratio], stock_steps: int) -> str:
    usual, bolder = (_run_time({1: _STOCK, **grown}, stock_steps, k * _USUAL_GROWTH) for k in (1, 2))
    verdict = {True: "is", False: "is not", None: "may or may not be"}[usual.pays]
    gains = [bolder.middle / usual.middle, bolder.low / usual.low, bolder.high / usual.high]  # both share their timings
    gain = Ratio(gains[0], min(gains), max(gains))
    pays = {True: "would pay", False: "would gain little or nothing", None: "may or may not pay"}[gain.pays]
    # How far the batch grows is known only once the run has measured its noise.
    least, most = (_run_time({1: _STOCK, **grown}, stock_steps, k) for k in (_LEAST_GROWTH, _MOST_GROWTH))
    low, high = min(least.low, most.low) / _TESTS, max(least.high, most.high) / _TESTS * _MOST_TESTS
    return (
        f"A growing batch {verdict} worth adding here: with the usual growth, the same samples would take about "
        f"{usual.middle:.2f} of the time. Expect {low:.2f} to {high:.2f}, depending on how far the batch grows. "
        f"A smaller `eta` {pays}: at eta=0.05 they would take {bolder}."
    )


def _advice_on_regrouping(alone: Ratio, with_growth: Ratio | None, checks: float, stock_steps: int) -> str:
    """`checks` is what they cost, in stock steps."""
    figure = f"Regrouping each step's samples into fuller passes, with no growth, takes {alone}."
    if alone.pays is None:
        return f"`regroup=True` may or may not pay. {figure}"
    if not alone.pays and alone.middle > 1:
        return f"`regroup=True` would make this run about {alone.middle - 1:.0%} slower. Leave it off."
    if not alone.pays:
        return f"`regroup=True` would gain little or nothing. {figure}"
    if stock_steps <= (steps_to_earn := math.ceil(checks / (1 - alone.middle))):
        return (
            f"This run of {stock_steps:,} steps is too short for `regroup=True`, which takes about {steps_to_earn:,} "
            f"steps to earn back its checks. {figure}"
        )
    cost = f" Its checks add the time of about {checks:,.0f} steps." if checks >= 1 else ""
    both = f" With the usual growth as well, the run would take {with_growth}." if with_growth else ""
    return f"Set `regroup=True`, or `--regroup true` after `run`. {figure}{cost}{both}"


def _advice_on_starting_small(small: Ratio) -> str:
    return (
        '`min_batch_size="auto"` may give a better model from the same samples. While the batch is at its smallest, '
        f"they take {small}, and the run comes closer to the usual pace as the batch grows."
    )


def _caveats(ratios: list[Ratio]) -> list[str]:
    caveats = []
    if not all(ratio.is_steady for ratio in ratios):
        caveats.append(
            "The timings were unsteady, so the figures in brackets give a range. Other work on the machine, a slow "
            "data loader or samples of very unequal size can cause that."
        )
    if any(ratio.has_few_rounds for ratio in ratios):
        caveats.append(
            "The run had too few full steps to tell whether its timings are steady, so the figures are rough."
        )
    return caveats
