"""The text that `--help` prints for each command."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class CommandHelp:
    """What `--help` says about one command."""

    summary: str  # one line
    examples: dict[str, str]  # the arguments of each example, and what it does
    main_keys: dict[str, str]  # KEY=VALUE, and what it means


_TASK_KEYS = {
    "task=NAME": "digits1 (the default), digits, web, adult, mnist, ..., or file for your own table",
    "task.train=PATH": "with task=file: a CSV, xlsx, Parquet, ARFF, JSON lines or LIBSVM file",
    "task.loss=NAME": "of a linear model: sigmoid (the default), logistic, squared, hinge, softmax, ...",
    "passes=N": "each run's budget, in passes over the training rows (default 30)",
}
_OPTIMIZER_KEY = {"optimizer=NAME": "svrg2 (the default), sgd, momentum, adam, adamw, adagrad, lbfgs, ..."}
_PROTOCOL_KEY = {"protocol=practice": "shuffled epochs, and tuning on the validation loss instead of the objective"}
_STORE_KEY = {"store=DIR": "the folder that holds the MLflow runs and the studies (default mlruns)"}
_OUTPUT_KEYS = {"out=DIR": "the folder for result.json and any report (default: inside the store)", **_STORE_KEY}

COMMANDS = {
    "tune": CommandHelp(
        summary="Search one optimizer's hyperparameters with Optuna, and record every trial in MLflow.",
        examples={
            "task=digits optimizer=adam": "tune Adam on a small net; needs no download",
            "task=web optimizer=svrg2 search.trials=64": "tune SVRG on a data set that is downloaded once",
            "optimizer=sgd optimizer.batch_size=32": "fix the batch size, and search the rest",
        },
        main_keys={
            **_TASK_KEYS,
            **_OPTIMIZER_KEY,
            "optimizer.alpha=X": "fix the step length (learning rate); likewise any other hyperparameter",
            "task.command=TEXT": "a program to run for each trial, as in 'python train.py {flags} --seed {seed}'",
            "search.metric=NAME": "the metric to tune on, such as validation_auc or one that your code reports",
            "search=NAME": "the sampler: tpe (the default), random or grid",
            "search.trials=N": "the number of trials (default 128 on a linear task, and 48 on a net)",
            **_PROTOCOL_KEY,
            **_OUTPUT_KEYS,
        },
    ),
    "train": CommandHelp(
        summary="Train once with the given hyperparameters, and record the run in MLflow.",
        examples={
            "task=digits optimizer=adam": "train with the default hyperparameters",
            "optimizer=sgd optimizer.alpha=0.1 passes=10": "choose the step length and the budget",
            "--multirun optimizer=sgd,adam": "train with each optimizer in turn",
        },
        main_keys={
            **_TASK_KEYS,
            **_OPTIMIZER_KEY,
            "optimizer.alpha=X": "the step length (learning rate)",
            "optimizer.batch_size=N": "the number of rows in a step",
            "seed=N": "the seed of the rows that are drawn, and of a net's initial weights (default 0)",
            **_OUTPUT_KEYS,
        },
    ),
    "compare": CommandHelp(
        summary="Tune several optimizers on an equal budget, compare them on fresh seeds, and write a report.",
        examples={
            "task=digits 'optimizers=[sgd,adam,svrg2]'": "compare three optimizers; needs no download",
            "task=synthetic optimizers=modern": "compare a named group of optimizers",
            "'tasks=[digits1,digits]' 'optimizers=[sgd,adam]'": "compare on several tasks",
            "'optimizers=[sgd,svrg2]' 'budgets=[2,4,8]'": "compare at several budgets, and give the speed-up",
            "optimizer=adam task.model=mlp 'vary.task.depth=[1,2]'": "compare values of a task or optimizer key",
        },
        main_keys={
            **_TASK_KEYS,
            "optimizers=[A,B]": "the contestants (default sgd, adagrad and svrg1 to 4), or a group: modern or deep",
            "search.trials=N": "the number of trials in each tuning",
            "budgets=[5,10,20]": "compare at each of these passes or steps, tuned anew for each",
            "tunings=N": "independent tunings of each optimizer; auto adds more until the verdict is clear",
            "seeds=N": "fresh seeds on which the selected hyperparameters are run (default 10)",
            **_PROTOCOL_KEY,
            **_OUTPUT_KEYS,
        },
    ),
    "replay": CommandHelp(
        summary="Repeat a recorded run, and check that it gives the recorded curves. Exit with 1 if it does not.",
        examples={
            "run=ID": "replay a run whose ID `train` or `tune` printed",
            "run=ID trust_code=true": "replay a run of your own model, optimizer or loop",
        },
        main_keys={
            "run=ID": "the MLflow run, from result.json or the MLflow UI",
            "trust_code=true": "allow importing the code outside this project that the run names",
            "data_dir=DIR": "where to look first for the run's data files",
            **_STORE_KEY,
        },
    ),
    "history": CommandHelp(
        summary="List the comparisons, studies, single runs and nightly sweeps in a store.",
        examples={
            "": "the newest ten of each kind",
            "kind=comparison newest=null": "all comparisons",
        },
        main_keys={
            "kind=NAME": "only comparison, summary, study, run or night (a nightly sweep)",
            "newest=N": "how many of each kind to list (default 10); null lists all",
            **_STORE_KEY,
        },
    ),
    "ui": CommandHelp(
        summary="Serve the MLflow UI on a store, and print a link to each comparison.",
        examples={"": "serve ./mlruns on port 5000", "port=0": "serve it on any free port"},
        main_keys={"port=N": "the port on 127.0.0.1 (default 5000); 0 takes any free port", **_STORE_KEY},
    ),
    "nightly": CommandHelp(
        summary="Tune a suite of tasks and optimizers, and check it against a baseline. Exit with 1 on a regression.",
        examples={
            "": "run the quick suite; needs no download",
            "suite=full": "run the suite on the real data sets",
            "baseline=baseline.json update=true": "write a baseline for this machine",
        },
        main_keys={
            "suite=NAME": "quick (the default), full, or a suite of yours under --config-dir",
            "baseline=PATH": "the results to check against (default: those that come with the suite)",
            "update=true": "write the results to the baseline, and check nothing",
            **_OUTPUT_KEYS,
        },
    ),
    "paper": CommandHelp(
        summary="Run the experiments of Allen-Zhu and Hazan (2016), and say which of their claims hold.",
        examples={
            "preset=quick": "a small version of every experiment; needs no download",
            "data=web": "the experiments on one data set",
            "figure=theory": "only the check of the theorem",
        },
        main_keys={
            "preset=NAME": "full (the default) or quick",
            "figure=N": "1 to 6, theory, or a list of them (default: all)",
            "data=NAME": "one data set or a list (default: all)",
            **_OUTPUT_KEYS,
        },
    ),
}

_FLAGS = {
    "--cfg job": "print all keys with their values, and exit. docs/reference/keys.md explains each key",
    "--config-dir DIR": "also look in DIR for your own config files, such as task/NAME.yaml, and their modules",
    "--multirun": "run once for each value in KEY=A,B",
}


def asks_for_help(arguments: Sequence[str]) -> bool:
    return "--help" in arguments or "-h" in arguments


def help_text(command: str) -> str:
    """Return a command's usage, examples and main keys, and the flags that show the rest."""
    content = COMMANDS[command]
    program = program_name(command)
    lines = [f"usage: {program} [KEY=VALUE ...] [FLAG ...]", "", content.summary, "", "Examples:"]
    for arguments, purpose in content.examples.items():
        lines += [f"  # {purpose}", f"  {program} {arguments}".rstrip()]
    lines += ["", "Main keys:", *_two_columns(content.main_keys), "", "Flags:", *_two_columns(_FLAGS)]
    return "\n".join(lines)


def overview() -> str:
    """Return the help of `svrg-pipeline` itself, which lists the commands."""
    summaries = {name: content.summary for name, content in COMMANDS.items()}
    lines = ["usage: svrg-pipeline COMMAND [KEY=VALUE ...]", "", "Commands:", *_two_columns(summaries), ""]
    lines.append("`svrg-pipeline COMMAND --help` gives examples and the main keys. --version prints the version.")
    return "\n".join(lines)


def program_name(command: str) -> str:
    """Return `svrg-pipeline COMMAND` or `python -m pipeline.COMMAND`, whichever form started this process."""
    if Path(sys.argv[0]).name.startswith("svrg-pipeline"):
        return f"svrg-pipeline {command}"
    return f"python -m pipeline.{command}"


def _two_columns(descriptions: dict[str, str]) -> list[str]:
    """Return an indented line for each term, with the descriptions aligned."""
    width = max(map(len, descriptions))
    return [f"  {term:{width}}  {description}" for term, description in descriptions.items()]
