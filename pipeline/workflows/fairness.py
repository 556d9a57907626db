"""What made a contest unequal, in sentences for its report."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant
from pipeline.analysis.pairs import next_look
from pipeline.config.comparison import CompareOptions
from pipeline.config.idle_keys import idle_keys
from pipeline.config.specs import StudySpec
from pipeline.report.remarks import unread_batch_size
from pipeline.report.wording import how_drawn, joined
from pipeline.search.space import Space
from pipeline.tracking.entries import flatten
from pipeline.workflows.planning import ComparisonPlan
from tasks.messages import counted


def caveats(plan: ComparisonPlan, contestants: Sequence[Contestant]) -> Iterator[str]:
    """Optimizers go by their labels."""
    options = plan.options
    mains = {options.shown(name): each.main for name, each in zip(plan.specs, plan.contestants, strict=True)}
    by_name = {name: main.spec for name, main in mains.items()}
    spaces = {name: main.space for name, main in mains.items()}
    yield from (f"{note}." for space in spaces.values() for note in space.notes)
    yield from (
        f"{name} is left out, as it cannot run here." for name in options.from_lineups if name not in plan.specs
    )
    yield from _duplicates(by_name, spaces)
    yield from _sampling(by_name)
    yield from _special_treatment(spaces, options)
    yield from _trials(plan, contestants)
    yield from _of_loop(dict(zip(mains, contestants, strict=True))) if plan.problem.spec.loop else _prices(by_name)
    if all(spec.search.sampler == "none" for spec in by_name.values()):
        yield "Nothing was tuned: each optimizer ran at its defaults."


def hints(plan: ComparisonPlan, comparison: Comparison) -> Iterator[str]:
    """On keys."""
    idle = [idle_keys(each.main.spec.run, each.main.spec.search) for each in plan.contestants]
    options = plan.options
    yield from (sentence for sentence in idle[0] if all(sentence in others for others in idle))
    if options.max_tunings != CompareOptions().max_tunings and options.tunings != "auto":
        yield "max_tunings does nothing without tunings=auto."
    if comparison.looks and (running := judge(comparison).in_the_running):
        if next_look({name: len(comparison.contestants[name].tunings) for name in running}, plan.looks)[1]:
            yield f"search.timeout stopped it at {comparison.tunings} tunings; the same command goes on from there."
        else:
            advice = "widen the margin" if options.margin else "say with margin= what difference does not matter"
            yield f"It is still undecided at max_tunings={options.max_tunings}. Raise that, or {advice}."


def _duplicates(specs: dict[str, StudySpec], spaces: dict[str, Space]) -> Iterator[str]:
    def essence(name: str) -> object:
        optimizer = specs[name].run.optimizer
        space = spaces[name]
        method = optimizer.method
        if method.tail_length == 1 or not (method.estimator.has_tail and method.snapshot_rule.reads_tail):
            method = dataclasses.replace(method, snapshot="last", tail_length=None)  # each starts where it ended
        ranges = {axis.name: (axis.low, axis.high, axis.is_log, axis.range.choices) for axis in space.axes}
        return name if specs[name].run.task.loop else method, optimizer.options, space.pinned, ranges

    for first, second in itertools.combinations(specs, 2):
        if essence(first) == essence(second):
            yield f"{first} and {second} are identical here: the same method, with the same pins and ranges."


def _sampling(specs: dict[str, StudySpec]) -> Iterator[str]:
    ways = {name: way for name, spec in specs.items() if (way := spec.run.sampling)}
    if len(set(ways.values())) > 1:
        yield f"The contest is unequal, as the ways of sampling differ: {how_drawn(ways)}."


def _special_treatment(spaces: dict[str, Space], options: CompareOptions) -> Iterator[str]:
    for name, keys in options.per_optimizer.items():
        given = joined([f"{key}={value}" for key, value in flatten(keys).items() if key not in ("base", "label")])
        if "base" in keys:
            yield f"{options.shown(name)} is {keys['base']}{given and f' with {given}'}."
        elif given:
            yield f"Only {options.shown(name)} was given {given}."
    for name in options.unscheduled:
        yield (
            f"{options.shown(name)} did not get optimizer.schedule, as it has train() and eval() like a schedule-free "
            f"optimizer; per_optimizer.{name}.schedule gives it one."
        )
    searched = {axis.name for space in spaces.values() for axis in space.axes}
    for name, space in spaces.items():
        if space.axes and (fixed := [key for key in space.pinned if key in searched]):
            yield f"{name} had {joined(fixed)} fixed, which others could search."


def _trials(plan: ComparisonPlan, contestants: Sequence[Contestant]) -> Iterator[str]:
    counts = {
        plan.options.shown(contestant.study.optimizer): len(contestant.study.trials) for contestant in contestants
    }
    most = max(counts.values())
    planned = max(each.main.trials for each in plan.contestants)
    if most < planned:
        yield f"search.timeout cut every tuning to {most} of its {planned} trials; the same command goes on from there."
    for name, count in counts.items():
        if count < most:
            yield f"{name} had {counted(count, 'trial')} where others had {most}, as it has no more settings to try."


def _of_loop(contestants: dict[str, Contestant]) -> Iterator[str]:
    yield "The budget is the loop's own: its gradients cannot be counted, and its seconds include its measuring."
    ends = {}
    for name, contestant in contestants.items():
        runs = [run.trajectory for run in contestant.fresh_runs]
        if steps := sorted({int(each.positions("steps")[-1]) for each in runs if each.state == "complete"}):
            ends[name] = " to ".join(dict.fromkeys(f"{step:,}" for step in (steps[0], steps[-1])))
        yield from unread_batch_size(name, contestant.study)
    if len(set(ends.values())) > 1:
        last = joined([f"{step} for {name}" for name, step in ends.items()])
        yield f"The budgets may be unequal, as the last step that was reported differs: {last}."


def _prices(specs: dict[str, StudySpec]) -> Iterator[str]:
    runs = {name: spec.run for name, spec in specs.items()}
    slow = [name for name, run in runs.items() if not run.is_compiled]
    if 0 < len(slow) < len(runs):
        where = "in Python" if any(runs[name].engine_kind.is_compiled for name in slow) else "on autograd"
        yield f"{joined(slow)} ran {where} and the rest on a compiled engine, so seconds do not compare."
    cheap = [name for name, run in runs.items() if run.optimizer.method.estimator.has_tail and run.cost == "paper"]
    if 0 < len(cheap) < len(runs) and not runs[cheap[0]].task.is_linear:
        yield f"With cost=paper, {joined(cheap)} paid for one of the two gradients that each sample takes."
