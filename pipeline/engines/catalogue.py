"""Which engine runs a method on a task."""

from pipeline.engines.autograd import AUTOGRAD
from pipeline.engines.engine import EngineKind
from pipeline.engines.jobs import EngineName
from pipeline.engines.linear import LINEAR
from pipeline.engines.nets import BLOCK_NET
from pipeline.methods.method import Method
from tasks.errors import InputError
from tasks.spec import TaskSpec

ENGINES = (LINEAR, BLOCK_NET, AUTOGRAD)  # the fastest first


def choose_engine(task: TaskSpec, method: Method, choice: EngineName) -> EngineKind:
    for engine in ENGINES if choice == "auto" else (AUTOGRAD,):
        if engine.supports(task, method):
            return engine
    cure = "choose another optimizer" if choice == "auto" else "try engine=auto"
    raise InputError(
        f"no engine runs {method.gradient} gradients with {method.step} steps on a {task.model} model; {cure}"
    )
