"""The verdict over several budgets in three sentences: who is best where, where the order turns, and a speed-up."""

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from pipeline.analysis.over_budgets import BudgetVerdict, Turn
from pipeline.analysis.samples import sample_count
from pipeline.analysis.speedups import ABOVE, BELOW, Speedup
from pipeline.report.budget_wording import (
    format_amount,
    format_budget,
    format_budgets,
    format_coverage,
    format_factor,
    format_interval,
    format_ratio,
    with_unit,
)
from pipeline.report.remarks import warnings_on
from pipeline.report.standings import Standings
from pipeline.report.statement import Headline, Statement
from pipeline.report.wording import join_names
from tasks.messages import counted

_MOST_SPANS = 3  # a headline with more is shortened where it can be


class _Span(NamedTuple):
    """Consecutive budgets at which the best optimizer is one of `names`."""

    names: tuple[str, ...]
    budgets: tuple[float, ...]


def state_budget_verdict(tables: Mapping[float, Standings], verdict: BudgetVerdict, unit: str) -> Statement:
    """Return the verdict over several budgets in words. `tables` has each budget's results, the smallest first."""
    return _Writer(tables, verdict, unit).statement()


class _Writer:
    """The sentences of one verdict over several budgets."""

    def __init__(self, tables: Mapping[float, Standings], verdict: BudgetVerdict, unit: str) -> None:
        self._tables = tables
        self._verdict = verdict
        self._unit = unit
        self._budgets = list(tables)
        self._largest = tables[self._budgets[-1]]
        self._noun = self._largest.comparison.noun
        self._spans = self._find_spans()

    def statement(self) -> Statement:
        remarks = tuple(self._remarks())
        if not any(self._verdict.contenders.values()):
            # No budget has a verdict, and that of the largest says why.
            headline = self._largest.statement.headline_parts
            at_largest = format_budget(self._budgets[-1], self._unit)
            return Statement(Headline(f"No verdict at any budget. At {at_largest}: {headline.finding}"), (), remarks)
        details = filter(None, [self._describe_order(), self._describe_speedup()])
        return Statement(self._headline(), tuple(details), remarks)

    def _find_spans(self) -> list[_Span]:
        """Return the spans of budgets at which the best is known, or is known to be among at most half of the field."""
        optimizers = list(self._largest.comparison.contestants)

        def shortlist(budget: float) -> tuple[str, ...]:
            contenders = self._verdict.contenders[budget]
            is_short = len(contenders) <= max(1, len(optimizers) // 2)
            return tuple(name for name in optimizers if name in contenders) if is_short else ()

        spans = [_Span(names, tuple(budgets)) for names, budgets in itertools.groupby(self._budgets, shortlist)]
        # Where the best is one of a few, it is also one of a few more, so nested neighbours can be joined.
        index = 1
        while index < len(spans) and sum(bool(span.names) for span in spans) > _MOST_SPANS:
            left, right = spans[index - 1 : index + 1]
            fewer, more = sorted([left.names, right.names], key=len)
            if fewer and set(fewer) <= set(more):
                spans[index - 1 : index + 1] = [_Span(more, left.budgets + right.budgets)]
            else:
                index += 1
        return [span for span in spans if span.names]

    def _headline(self) -> Headline:
        """Return the first sentence, such as "sgd is best up to 10 passes, and svrg2 from 40 on"."""
        parts = [table.statement.headline_parts for table in self._tables.values()]
        suggestion = ""
        if self._spans:
            first, *others = self._spans
            clauses = [f"{join_names(first.names, 'or')} is best {self._describe_span(first, has_unit=True)}"]
            clauses += [f"{join_names(span.names, 'or')} {self._describe_span(span)}" for span in others]
            finding = f"{', '.join(clauses[:-1])}, and {clauses[-1]}" if others else clauses[0]
            if not others and (defeat := self._describe_defeat(first)):
                finding += f", but {defeat}"
        elif not self._largest.verdict.has_enough_samples:
            finding = f"No clear difference: {self._describe_samples()} are too few for {len(self._budgets)} budgets"
            suggestion = parts[-1].suggestion
        else:
            finding = f"No {self._noun} is clearly best at any budget from {self._whole_range()}"
        return Headline(
            finding,
            sampling=parts[-1].sampling,
            suggestion=suggestion,
            is_for_one_tuning=any(part.is_for_one_tuning for part in parts),
            identical_runs=next(filter(None, (part.identical_runs for part in parts)), ""),
        )

    def _describe_defeat(self, span: _Span) -> str:
        """Return who beats a span's winner at another budget, as in "svrg1 clearly beats it at 80", or "" if none does.

        Quoted alone, the span would hide that the order turns.
        """
        if len(span.names) > 1:
            return ""
        (winner,) = span.names
        turns = self._verdict.turns
        wins = [(turn.late, turn.before) for turn in turns if turn.early == winner]
        wins += [(turn.early, turn.after) for turn in turns if turn.late == winner]
        if not wins:
            return ""
        rival, budget = min(wins, key=lambda win: self._tables[win[1]].verdict.ranking.index(win[0]))
        return f"{rival} clearly beats it at {format_amount(budget)}"

    def _whole_range(self) -> str:
        return with_unit(f"{format_amount(self._budgets[0])} to {format_amount(self._budgets[-1])}", self._unit)

    def _describe_span(self, span: _Span, has_unit: bool = False) -> str:
        """Return where a span lies, such as "up to 10 passes" or "from 40 on"."""
        first = format_amount(span.budgets[0])
        last = format_amount(span.budgets[-1])

        def amounts(text: str) -> str:
            return with_unit(text, self._unit) if has_unit else text

        if len(span.budgets) == len(self._budgets):
            return f"at every budget from {self._whole_range()}"
        if len(span.budgets) == 1:
            return f"at {amounts(first)}"
        if span.budgets[0] == self._budgets[0]:
            return f"up to {amounts(last)}"
        if span.budgets[-1] == self._budgets[-1]:
            return f"from {amounts(first)} on"
        return f"from {amounts(f'{first} to {last}')}"

    def _describe_samples(self) -> str:
        """Return what each optimizer has at each budget, such as "6 tunings", "6 to 24 tunings" or "10 fresh seeds"."""
        if self._largest.verdict.scope == "settings":
            return counted(sample_count(self._largest.comparison), "fresh seed")
        counts = [row.tunings for table in self._tables.values() for row in table.rows]
        return f"{max(counts)} tunings" if min(counts) == max(counts) else f"{min(counts)} to {max(counts)} tunings"

    def _describe_order(self) -> str:
        """Return the second sentence: what the verdict rests on, where the order turns, and where it is undecided."""
        clauses = []
        if turn := self._main_turn():
            between = with_unit(f"{format_amount(turn.after)} and {format_amount(turn.before)}", self._unit)
            clause = f"{turn.late} overtakes {turn.early} between {between}"
            if turn.median_ahead_from < turn.before:
                clause += f", and has the better median from {format_amount(turn.median_ahead_from)}"
            clauses.append(clause)
        decided = {budget for span in self._spans for budget in span.budgets}
        undecided = [budget for budget in self._budgets if budget not in decided]
        tied = [budget for budget in undecided if self._is_tie(budget)]
        if tied:
            clauses.append(f"the leaders tie or are equivalent at {format_budgets(tied, self._unit)}")
        if decided and (unclear := [budget for budget in undecided if budget not in tied]):
            clauses.append(f"there is no clear winner at {format_budgets(unclear, self._unit)}")
        metric = self._verdict.metric or self._largest.metric
        evidence = f"{metric.label}, over {self._describe_samples()} at each budget"
        return f"On {evidence}, {'; '.join(clauses)}." if clauses else f"They are judged on {evidence}."

    def _is_tie(self, budget: float) -> bool:
        """Return whether the leader at this budget ties with, or is equivalent to, all that it does not beat."""
        return bool(self._verdict.contenders[budget]) and not self._tables[budget].verdict.in_the_running

    def _main_turn(self) -> Turn | None:
        """Return the turn whose two optimizers rank highest, each at the budget where it is ahead."""

        def ranks(turn: Turn) -> int:
            early_rank = self._tables[turn.after].verdict.ranking.index(turn.early)
            return early_rank + self._tables[turn.before].verdict.ranking.index(turn.late)

        return min(self._verdict.turns, key=ranks, default=None)

    def _describe_speedup(self) -> str:
        """Return the third sentence, on the optimizer that ranks highest at the largest budget, or "" if none has one.

        The budget that is quoted depends on where the speed-up could be measured, and not on how large it is there.
        """
        verdict = self._verdict
        measured = [name for name in self._largest.verdict.ranking if any(verdict.speedups.get(name, {}).values())]
        if not measured:
            return ""
        name = measured[0]
        by_budget = {budget: speedup for budget, speedup in verdict.speedups[name].items() if speedup}
        budget = _budget_to_quote(by_budget)
        speedup = by_budget[budget]

        amount = self._with_interval(speedup)
        if speedup.ratio.high < 1:
            amount += f", so it is {_describe_slowdown(speedup)}"
        at_budget = format_budget(budget, self._unit)
        sentence = f"At {at_budget}, the speed-up of {name} over {verdict.baseline} is {amount}"
        beyond = [each for each, other in by_budget.items() if each > budget and other.ratio.value == ABOVE]
        if beyond and by_budget[beyond[0]].most > 1 and speedup.ratio.value != ABOVE:
            sentence += f", and at {format_amount(beyond[0])} it is {self._with_interval(by_budget[beyond[0]])}"
        if timed := verdict.speedups_in_seconds.get(name, {}).get(budget):
            sentence += f"; in seconds, the speed-up at {at_budget} is {format_ratio(timed, timed.ratio.value)} times"
        return f"{sentence}."

    def _with_interval(self, speedup: Speedup) -> str:
        """Return a speed-up as in "3.0 times (95% interval: 0.96 to more than 4)"."""
        coverage = self._verdict.coverage
        kind = f"{format_coverage(coverage)} interval" if coverage else "spread"
        amount = f"{format_ratio(speedup, speedup.ratio.value)} times"
        interval = format_interval(speedup)
        return f"{amount} ({kind}: {interval})" if interval else amount

    def _remarks(self) -> Iterator[str]:
        """Yield the caveats that are shown below the verdict, the most serious first."""
        yield from self._unchanged_results()
        yield from self._warnings_by_budget()
        for name, (smaller, larger) in self._verdict.setbacks.items():
            remark = f"{name} is worse at {format_budget(larger, self._unit)} than at {format_amount(smaller)}."
            if name == self._verdict.baseline and self._verdict.speedups:
                remark += " A speed-up refers to the smallest budget at which it reaches a result."
            yield remark
        yield from self._missing_speedups()
        yield from self._error_rate()

    def _unchanged_results(self) -> Iterator[str]:
        """Yield a warning if a user's loop gave the same runs at every budget, as it does if it ignores its budget."""
        metric = self._verdict.metric
        if metric is None or not self._largest.comparison.budget.is_reported:
            return
        results = set()
        for table in self._tables.values():
            runs = [run for contestant in table.comparison.contestants.values() for run in contestant.reruns]
            results.add((table.comparison.budget.evaluations, *metric.values(runs).tolist()))
        if len(results) == 1:
            yield f"Every budget gave the same results. Check that the training really uses {self._unit}."

    def _warnings_by_budget(self) -> Iterator[str]:
        """Yield each warning of the single comparisons once, with the budgets at which it holds unless that is all."""
        budgets_by_warning: dict[str, list[float]] = {}
        for budget, table in self._tables.items():
            for warning in dict.fromkeys(warnings_on(table.comparison, table.verdict)):
                budgets_by_warning.setdefault(warning, []).append(budget)
        for warning, budgets in budgets_by_warning.items():
            is_general = budgets == self._budgets
            yield warning if is_general else f"At {format_budgets(budgets, self._unit)}: {warning}"

    def _missing_speedups(self) -> Iterator[str]:
        """Yield why there are no speed-ups, or none in seconds."""
        verdict = self._verdict
        if len(self._largest.rows) < 2:
            return
        if verdict.metric is None:
            yield "There are no speed-ups, as the budgets have no deciding metric in common."
        elif verdict.metric.is_cost_of_target:
            yield f"There are no speed-ups, as the {verdict.metric.label} is a measure of speed itself."
        elif not any(speedup for by_budget in verdict.speedups.values() for speedup in by_budget.values()):
            yield f"There are no speed-ups, as the baseline {verdict.baseline} or all the others have no median result."
        elif not verdict.speedups_in_seconds:
            yield "There are no speed-ups in seconds, as the times cannot be compared."

    def _error_rate(self) -> Iterator[str]:
        """Yield the family-wise error rate over all budgets, and how to get a clearer verdict."""
        verdicts = [table.verdict for table in self._tables.values()]
        pairs = max(len(verdict.pairs) for verdict in verdicts)
        if not pairs or not self._largest.verdict.has_enough_samples:
            return
        if not all(verdict.has_error_rate for verdict in verdicts):
            yield "No error rate is claimed, since runs on different seeds were identical."
            return
        yield (
            f"The chance of reporting any difference that is not real is at most {100 * self._verdict.level:g}% "
            f"(the family-wise error rate over {len(verdicts)} budgets and {counted(pairs, 'pair')} of {self._noun}s)."
        )
        if verdicts[-1].scope == "settings":
            yield f"Each {self._noun} was tuned once at each budget, and another tuning could change the verdict."
        elif any(verdict.in_the_running for verdict in verdicts) and all(map(self._can_add_tunings, self._budgets)):
            yield "To add tunings at the budgets that are undecided, at the same error rate, add tunings=auto."

    def _can_add_tunings(self, budget: float) -> bool:
        """Return whether tunings=auto was not in use, and would begin with the tunings that have been made."""
        comparison = self._tables[budget].comparison
        return not comparison.looks and comparison.tunings == comparison.first_analysis_size


def _budget_to_quote(speedups: Mapping[float, Speedup]) -> float:
    """Return the largest budget whose speed-up could be interpolated, or else the one with the best bound."""
    inside = [budget for budget, speedup in speedups.items() if speedup.ratio.value not in (BELOW, ABOVE)]
    if inside:
        return max(inside)
    above = [budget for budget, speedup in speedups.items() if speedup.ratio.value == ABOVE]
    return min(above) if above else max(speedups)


def _describe_slowdown(speedup: Speedup) -> str:
    """Return a speed-up below 1 the other way round, such as "2.0 times slower"."""
    if speedup.ratio.value == BELOW:
        return f"more than {1 / speedup.least:.3g} times slower" if speedup.least < 1 else "slower"
    return f"{format_factor(1 / speedup.ratio.value)} times slower"
