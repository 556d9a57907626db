"""The checks of `task.command` against the hyperparameters that its placeholders stand for."""

from collections.abc import Iterable, Iterator, Sequence

from pipeline.config.optimizer import OptimizerSpec
from pipeline.config.suggestions import did_you_mean, nearest_names
from pipeline.methods.torch_source import OPTIONS_PREFIX
from tasks.errors import InputError
from tasks.options.command import LIST_PLACEHOLDERS, RUN_PLACEHOLDERS, placeholders_in

_SHELL_OPERATORS = ("|", "||", "&&", ";", "&", "<", ">", ">>", "2>&1")


def check_placeholders(command: Sequence[str], optimizer: OptimizerSpec) -> None:
    """Raise InputError if a command has a placeholder that stands for nothing with this optimizer."""
    hyperparameters = [*_bare_names(optimizer.space), *optimizer.options]
    known = list(dict.fromkeys([*hyperparameters, *RUN_PLACEHOLDERS, *LIST_PLACEHOLDERS]))
    for name in placeholders_in(command):
        if name not in known:
            choices = [f"{{{other}}}" for other in known]
            advice = did_you_mean([f"{{{other}}}" for other in nearest_names(name, known)])
            raise InputError(
                f"task.command has {{{name}}}, but {optimizer.name} has no such hyperparameter; "
                f"{advice or 'choose from ' + ', '.join(choices) + '.'} "
                f"optimizer.options.{name}=VALUE gives it a fixed value, and {{{{{name}}}}} passes the braces on"
            )


def unused_hyperparameter_notes(command: Sequence[str], optimizer: OptimizerSpec) -> list[str]:
    """Return a list with a note if searched hyperparameters or fixed options never reach the program, or else []."""
    placeholders = set(placeholders_in(command))
    searched = _bare_names(name for name in optimizer.space if name not in optimizer.pinned)
    unused = [name for name in (*searched, *optimizer.options) if name not in placeholders]
    if not unused or placeholders & set(LIST_PLACEHOLDERS):
        return []
    return [
        f"Nothing passes {', '.join(unused)} of {optimizer.name} to the command; "
        f"add {{{unused[0]}}} or {{flags}} to task.command"
    ]


def shell_hints(command: Sequence[str]) -> Iterator[str]:
    """Yield a hint if the command seems to expect a shell."""
    if operators := [word for word in command if word in _SHELL_OPERATORS]:
        yield f"No shell reads task.command, so {operators[0]} is passed to the program as an argument."


def _bare_names(names: Iterable[str]) -> list[str]:
    """Return the names of a search space as a program gets them."""
    return [name.removeprefix(OPTIONS_PREFIX) for name in names]
