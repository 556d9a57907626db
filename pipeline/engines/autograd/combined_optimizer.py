"""One torch optimizer made of others, each of which trains a part of the model."""

import inspect
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from pipeline.methods.torch_source import has_train_and_eval

Closure = Callable[[], Any]
StateDict = dict[str, Any]


class CombinedOptimizer(Optimizer):
    """A torch optimizer whose parameter groups and state are those of its members, which step on the same gradient.

    It keeps no copy of either, because a member replaces both when it loads a checkpoint.
    """

    def __init__(self, members: Sequence[Any]) -> None:
        # torch's `__init__` would make groups and state. Its `__setstate__` sets up only the hooks.
        self.__setstate__({"members": list(members)})

    def __getstate__(self) -> dict[str, Any]:
        return {"members": self.members}

    def __getattr__(self, name: str) -> Any:
        """Return a public attribute of the only member, such as a method that its class adds."""
        members = vars(self).get("members", ())
        # Private names stay hidden. One of them would tell a GradScaler to leave the unscaling to `step`.
        if len(members) != 1 or name.startswith("_"):
            raise AttributeError(f"'{type(self).__name__}' object has no attribute '{name}'")
        return getattr(members[0], name)

    @property
    def defaults(self) -> dict[str, Any]:
        """The last member's defaults, for those hyperparameters that all members have.

        Schedulers and loggers take a name in here to mean that every group has it.
        """
        *others, last = (getattr(member, "defaults", {}) for member in self.members)
        if not others:
            return last
        return {name: value for name, value in last.items() if all(name in defaults for defaults in others)}

    @defaults.setter
    def defaults(self, defaults: dict[str, Any]) -> None:
        self.members[-1].defaults = defaults

    @property
    def param_groups(self) -> list[dict[str, Any]]:
        """The members' parameter groups, in order."""
        if len(self.members) == 1:
            return self.members[0].param_groups
        return [group for member in self.members for group in member.param_groups]

    @param_groups.setter
    def param_groups(self, groups: list[dict[str, Any]]) -> None:
        for member, share in zip(self.members, self._shared_out(groups), strict=True):
            member.param_groups = share

    @property
    def state(self) -> Any:
        """The members' state, as one mapping by parameter."""
        return self.members[0].state if len(self.members) == 1 else _CombinedState(self.members)

    @state.setter
    def state(self, state: Any) -> None:
        entries = dict(state)  # it may be a view of what is cleared next
        self.state.clear()
        self.state.update(entries)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group of parameters to the last member."""
        self.members[-1].add_param_group(param_group)

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients of every member's parameters."""
        for member in self.members:
            if set_to_none:
                member.zero_grad()  # not every optimizer takes the argument
            else:
                member.zero_grad(set_to_none=False)

    def step(self, closure: Closure | None = None, *arguments: Any, **keywords: Any) -> Any:
        """Take one step, and return the loss that `closure` returns, if there is one."""
        # torch wraps this method with the step hooks, so a subclass extends `_step`, lest the hooks run twice.
        return self._step(closure, *arguments, **keywords)

    def _step(self, closure: Closure | None, *arguments: Any, **keywords: Any) -> Any:
        """Step every member. An only member gets the closure, which it may call several times."""
        first = self.members[0]
        if len(self.members) == 1 and inspect.signature(first.step).parameters:
            return first.step(closure, *arguments, **keywords) if closure or arguments else first.step(**keywords)
        with torch.enable_grad():
            loss = closure() if closure else None
        for member in self.members:
            member.step(*arguments, **keywords)
        return loss

    def train(self) -> None:
        """Move the parameters to the point where gradients are taken. Only a schedule-free optimizer has two points."""
        for member in filter(has_train_and_eval, self.members):
            member.train()

    def eval(self) -> None:
        """Move the parameters to the point where the model is evaluated, until `train` is called."""
        for member in filter(has_train_and_eval, self.members):
            member.eval()

    def state_dict(self) -> StateDict:
        """Return the state to save in a checkpoint, after running the hooks as torch does."""
        for pre_hook in self._optimizer_state_dict_pre_hooks.values():
            pre_hook(self)
        state_dict = self._state_dict()
        for post_hook in self._optimizer_state_dict_post_hooks.values():
            state_dict = post_hook(self, state_dict) or state_dict
        return state_dict

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Restore the state that `state_dict` returned, and run the hooks as torch does."""
        state_dict = dict(state_dict)
        for pre_hook in self._optimizer_load_state_dict_pre_hooks.values():
            state_dict = pre_hook(self, state_dict) or state_dict
        self._load_state_dict(state_dict)
        for post_hook in self._optimizer_load_state_dict_post_hooks.values():
            post_hook(self)

    def _state_dict(self) -> StateDict:
        """Return the members' state as that of one optimizer, or as a list if one of them has a format of its own."""
        parts = [member.state_dict() for member in self.members]
        if len(parts) == 1:
            return parts[0]
        if not all(map(_has_torch_format, parts)):
            return {"members": parts}
        # Each member numbers its parameters from 0.
        whole: StateDict = {"state": {}, "param_groups": []}
        for part in parts:
            first = sum(len(group["params"]) for group in whole["param_groups"])
            whole["state"] |= {first + index: state for index, state in part["state"].items()}
            for group in part["param_groups"]:
                whole["param_groups"].append(group | {"params": [first + index for index in group["params"]]})
        return whole

    def _load_state_dict(self, whole: StateDict) -> None:
        """Give each member its part of what `_state_dict` returned."""
        if len(self.members) == 1:
            parts = [whole]
        elif "members" in whole:
            parts = whole["members"]
        else:
            parts = []
            for groups in self._shared_out(whole["param_groups"]):
                indices = [index for group in groups for index in group["params"]]
                state = {index: whole["state"][index] for index in indices if index in whole["state"]}
                parts.append({"state": state, "param_groups": groups})
        for member, part in zip(self.members, parts, strict=True):
            member.load_state_dict(part)

    def _shared_out(self, groups: list[dict[str, Any]]) -> list[list[dict[str, Any]]]:
        """Divide parameter groups among the members. Each gets as many as it has, and the last gets the rest."""
        shares = []
        for member in self.members[:-1]:
            count = len(member.param_groups)
            shares.append(groups[:count])
            groups = groups[count:]
        return [*shares, groups]


class _CombinedState(MutableMapping[Any, Any]):
    """A view of several optimizers' `state` as one mapping, in which each parameter leads to its own optimizer."""

    def __init__(self, members: Sequence[Any]) -> None:
        self._members = members

    def _state_with(self, key: Any) -> MutableMapping[Any, Any]:
        """Return the state of the member that has this key or parameter."""
        for member in self._members:
            if key in member.state or any(key is x for group in member.param_groups for x in group["params"]):
                return member.state
        raise KeyError(key)

    def __getitem__(self, key: Any) -> Any:
        return self._state_with(key)[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self._state_with(key)[key] = value

    def __delitem__(self, key: Any) -> None:
        del self._state_with(key)[key]

    def __contains__(self, key: Any) -> bool:
        return any(key in member.state for member in self._members)  # a look-up would add an empty entry

    def __iter__(self) -> Iterator[Any]:
        return iter([key for member in self._members for key in member.state])

    def __len__(self) -> int:
        return sum(len(member.state) for member in self._members)


def _has_torch_format(state_dict: StateDict) -> bool:
    """Return whether an optimizer's saved state holds only its groups and the state of each numbered parameter."""
    return state_dict.keys() == {"state", "param_groups"} and all(isinstance(key, int) for key in state_dict["state"])
