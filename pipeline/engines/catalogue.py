"""The list of engines, and the choice of one for a task and a method."""

from pipeline.engines.autograd import AUTOGRAD
from pipeline.engines.engine import EngineKind
from pipeline.engines.jobs import EngineName
from pipeline.engines.linear import LINEAR
from pipeline.engines.loops import LOOP
from pipeline.engines.nets import BLOCK_NET, MLP
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.spec import TaskSpec

ENGINES = (LINEAR, BLOCK_NET, MLP, AUTOGRAD)  # those that take the steps themselves, the fastest first


def engines_for(task: TaskSpec, method: Method, requested: EngineName, device: str = "cpu") -> list[EngineKind]:
    """Return the engines that can run the method on the task, the fastest first.

    `requested` is the config's `engine` key. engine=torch, or any device but the CPU, rules out compiled engines.
    """
    allowed = ENGINES if requested == "auto" and device == "cpu" else (AUTOGRAD,)
    return [engine for engine in (*allowed, LOOP) if engine.supports(task, method)]


def choose_engine(task: TaskSpec, method: Method, requested: EngineName, device: str = "cpu") -> EngineKind:
    """Return the fastest engine that can run the method on the task, or raise an InputError that says why none can."""
    if engines := engines_for(task, method, requested, device):
        return engines[0]
    if engines_for(task, method, "auto"):
        where = "by autograd; leave engine=auto" if device == "cpu" else f"on device={device}; leave device=cpu"
        raise InputError(f"no engine runs {method.gradient} gradients {where}")
    if method.clip_norm:
        raise InputError(f"no engine clips {method.gradient} gradients; leave optimizer.clip_norm out")
    capable = [engine for engine in ENGINES if engine.supports_method(method)]
    models = [model for engine in capable for model in engine.models]
    advice = f"they need task.model={' or '.join(dict.fromkeys(models))}" if models else "choose another optimizer"
    raise InputError(
        f"no engine runs {method.gradient} gradients with {method.step} steps on a {task.model} model; {advice}"
    )
