"""Sentences for a comparison's report: what made it unequal, and which config keys had no effect."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

from pipeline.analysis.judging import judge
from pipeline.analysis.outcomes import Comparison, Contestant
from pipeline.config.comparison import CompareOptions
from pipeline.config.hints import config_hints
from pipeline.config.specs import StudySpec
from pipeline.report.remarks import unread_batch_size_remarks
from pipeline.report.wording import describe_sampling, join_names
from pipeline.search.space import Space
from pipeline.tracking.entries import flatten
from pipeline.workflows.planning import ComparisonPlan, Extent
from tasks.messages import Remark, counted


class Shortfall(Remark):
    """A remark on work that was left out for lack of time."""


def caveats(plan: ComparisonPlan, contestants: Sequence[Contestant]) -> Iterator[Remark | str]:
    """Yield a sentence for each way in which the optimizers were not treated alike, using their display labels."""
    options = plan.options
    studies = {options.display_name(contestant.optimizer_name): contestant.main for contestant in plan.contestants}
    specs = {label: study.spec for label, study in studies.items()}
    spaces = {label: study.space for label, study in studies.items()}
    for space in spaces.values():
        for note in space.notes:
            yield f"{note}."
    for name in options.from_lineups:
        if name not in plan.specs:
            yield f"{name} is left out, as it cannot run here."
    yield from _duplicate_caveats(specs, spaces)
    yield from _sampling_caveats(specs)
    yield from _override_caveats(options)
    yield from _pinning_caveats(spaces)
    yield from _warm_start_caveats(plan)
    yield from _trial_count_caveats(plan, contestants)
    if any(spec.run.engine_kind.delegates_training for spec in specs.values()):
        yield from _user_loop_caveats(dict(zip(studies, contestants, strict=True)))
    else:
        yield from _cost_caveats(specs)
    if all(spec.search.sampler == "none" for spec in specs.values()):
        yield "Nothing was tuned: each optimizer ran at its defaults."


def hints(plan: ComparisonPlan, comparison: Comparison) -> Iterator[str]:
    """Yield a hint for each config key that has no effect on any optimizer, or that left `tunings=auto` undecided."""
    options = plan.options
    specs = [contestant.main.spec for contestant in plan.contestants]
    hints_by_optimizer = [config_hints(spec.run, spec.search) for spec in specs]
    for hint in hints_by_optimizer[0]:
        if all(hint in optimizer_hints for optimizer_hints in hints_by_optimizer):
            yield hint
    if options.max_tunings != CompareOptions().max_tunings and options.tunings != "auto":
        yield "max_tunings does nothing without tunings=auto."

    if not comparison.looks:  # only tunings=auto makes interim analyses
        return
    is_out_of_time = any(isinstance(caveat, Shortfall) for caveat in comparison.caveats)
    if judge(comparison).in_the_running and not is_out_of_time:
        suggestion = "widen the margin" if options.margin else "say with margin= what difference does not matter"
        yield f"It is still undecided at max_tunings={options.max_tunings}. Raise that, or {suggestion}."


def shortfalls(plan: ComparisonPlan, extent: Extent, stopped_at: int | None, cause: str) -> Iterator[Shortfall]:
    """Yield a remark for each stage that was cut short.

    `cause` is the config key that cut the trials or the tunings. Only `time_limit` can cut the other stages.
    `extent` has the number of trials, rounds or seeds that each stage got, or None for a stage that is complete.
    `stopped_at` is the number of tunings that were made, if `tunings=auto` had no time to add more.
    """
    first = plan.contestants[0]
    findings = []
    if extent.trials is not None:
        planned = max(contestant.main.trials for contestant in plan.contestants)
        findings.append(f"{cause} cut every tuning to {extent.trials} of its {planned} trials")
    for rounds, among in ((extent.rounds, "each tuning's best trials"), (extent.final_rounds, "the tunings")):
        if rounds == 0:
            findings.append(f"time_limit left no time for confirmation rounds among {among}")
        elif rounds:
            findings.append(f"time_limit ended the confirmation among {among} after {counted(rounds, 'round')}")
    if extent.study_seeds is not None:
        findings.append(
            f"time_limit cut every tuning to {extent.study_seeds} of its {first.main.fresh_seeds} fresh seeds"
        )
    if extent.seeds is not None:
        findings.append(f"time_limit cut every optimizer to {extent.seeds} of its {first.seeds} fresh seeds")
    if stopped_at:
        findings.append(f"{cause} stopped it at {stopped_at} tunings")
    for finding in findings:
        yield Shortfall(finding, "the same command goes on from there")


def _warm_start_caveats(plan: ComparisonPlan) -> Iterator[Remark | str]:
    """Yield sentences on whom `search.warm_start` favours, and on what it does to the variance between tunings."""
    first = plan.contestants[0]
    source = plan.warm_start
    if not (source and any(study.space.axes for study in plan.studies)):
        return
    if len(plan.contestants) > 1:
        yield Remark(
            f"The contest is unequal, as the warm start favours the optimizer for which {source} was tuned",
            "leave search.warm_start out for an equal one",
        )
    if len(first.tunings) > 1:
        yield "All tunings began with the same warm start, so they vary less than independent ones would."


def _duplicate_caveats(specs: dict[str, StudySpec], spaces: dict[str, Space]) -> Iterator[str]:
    """Yield a sentence for each pair of optimizers that differ only in name on this task."""
    for first, second in itertools.combinations(specs, 2):
        if _behaviour(first, specs[first], spaces[first]) == _behaviour(second, specs[second], spaces[second]):
            yield f"{first} and {second} are identical here: the same method, with the same pins and ranges."


def _behaviour(label: str, spec: StudySpec, space: Space) -> tuple[object, ...]:
    """Return everything that determines an optimizer's trials, in a form that is equal for two that behave alike."""
    optimizer = spec.run.optimizer
    method = optimizer.method
    if method.tail_length == 1 or not (method.estimator.has_tail and method.snapshot_rule.reads_tail):
        # The tail is an epoch's last iterates, from which SVRG takes its next snapshot. If at most the very last one
        # is used, each epoch starts where the one before ended, whatever the snapshot rule is called.
        method = dataclasses.replace(method, snapshot="last", tail_length=None)
    ranges = {axis.name: (axis.low, axis.high, axis.is_log, axis.range.choices, axis.range.step) for axis in space.axes}
    # A user's training loop may branch on the optimizer's name, so there two names never count as the same method.
    algorithm = label if spec.run.engine_kind.delegates_training else method
    return algorithm, optimizer.options, space.pinned, ranges, space.conditions


def _sampling_caveats(specs: dict[str, StudySpec]) -> Iterator[str]:
    """Yield a sentence if the optimizers draw their rows in different ways."""
    samplings = {label: spec.run.sampling for label, spec in specs.items() if spec.run.sampling}
    if len(set(samplings.values())) > 1:
        yield f"The contest is unequal, as the ways of sampling differ: {describe_sampling(samplings)}."


def _override_caveats(options: CompareOptions) -> Iterator[Remark | str]:
    """Yield a sentence for each optimizer that has keys under `per_optimizer`, or did not get `optimizer.schedule`."""
    for name, config in options.per_optimizer.items():
        label = options.display_name(name)
        overrides = join_names(
            [f"{key}={value}" for key, value in flatten(config).items() if key not in ("base", "label")]
        )
        if "base" in config and overrides:
            yield f"{label} is a variant of the optimizer {config['base']}, with {overrides}."
        elif "base" in config:
            yield f"{label} is the optimizer {config['base']} under another name."
        elif overrides:
            yield f"Only {label} was given {overrides}."
    for name in options.unscheduled:
        yield Remark(
            f"{options.display_name(name)} did not get optimizer.schedule, as it has train() and eval() like a "
            "schedule-free optimizer",
            f"per_optimizer.{name}.schedule gives it one",
        )


def _pinning_caveats(spaces: dict[str, Space]) -> Iterator[str]:
    """Yield a sentence for each tuned optimizer that had a hyperparameter pinned which another one searched."""
    searched_by_any = {axis.name for space in spaces.values() for axis in space.axes}
    for label, space in spaces.items():
        pinned = [name for name in space.pinned if name in searched_by_any]
        if space.axes and pinned:
            yield f"{label} had {join_names(pinned)} fixed, which others could search."


def _trial_count_caveats(plan: ComparisonPlan, contestants: Sequence[Contestant]) -> Iterator[str]:
    """Yield a sentence for each optimizer with fewer trials than others."""
    counts = {
        plan.options.display_name(contestant.study.optimizer): len(contestant.study.trials)
        for contestant in contestants
    }
    most = max(counts.values())
    for label, count in counts.items():
        if count < most:
            yield f"{label} had {counted(count, 'trial')} where others had {most}, as it has tried its whole space."


def _user_loop_caveats(contestants: dict[str, Contestant]) -> Iterator[Remark | str]:
    """Yield sentences on what cannot be kept equal when a user's training loop runs the optimizers."""
    yield "The budget is the loop's own: its gradients cannot be counted, and its seconds include its measuring."
    last_steps = {}
    for label, contestant in contestants.items():
        complete = [run.trajectory for run in contestant.fresh_runs if run.trajectory.state == "complete"]
        steps = sorted({int(trajectory.positions("steps")[-1]) for trajectory in complete})
        if len(steps) == 1:
            last_steps[label] = f"{steps[0]:,}"
        elif steps:
            last_steps[label] = f"{steps[0]:,} to {steps[-1]:,}"
        yield from unread_batch_size_remarks(label, contestant.study)
    if len(set(last_steps.values())) > 1:
        listed = join_names([f"{step} for {label}" for label, step in last_steps.items()])
        yield f"The budgets may be unequal, as the last step that was reported differs: {listed}."


def _cost_caveats(specs: dict[str, StudySpec]) -> Iterator[str]:
    """Yield a sentence if only some optimizers ran compiled, and one if only some were charged less for a gradient.

    A step of SVRG or a relative, whose estimator `has_tail`, needs each row's gradient both at the current weights and
    at the snapshot. cost=paper charges for only one of them, although a net has to compute both.
    """
    runs = {label: spec.run for label, spec in specs.items()}
    uncompiled = [label for label, run in runs.items() if not run.is_compiled]
    if 0 < len(uncompiled) < len(runs):
        where = "in Python" if any(runs[label].engine_kind.is_compiled for label in uncompiled) else "on autograd"
        yield f"{join_names(uncompiled)} ran {where} and the rest on a compiled engine, so seconds do not compare."
    discounted = [
        label for label, run in runs.items() if run.optimizer.method.estimator.has_tail and run.cost == "paper"
    ]
    if 0 < len(discounted) < len(runs) and not runs[discounted[0]].task.is_linear:
        yield f"With cost=paper, {join_names(discounted)} paid for one of the two gradients that each sample takes."
