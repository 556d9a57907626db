"""What is read from the output of a user's program."""

import io
import math

import pytest
from tqdm import tqdm

from pipeline.engines.loops.command.output import OutputReader
from pipeline.engines.loops.command.parsing import numbers_in


def read(output, wanted="loss", pattern=None, given=None, size=None):
    """Return the metrics by step. The output arrives in pieces of `size` bytes."""
    points = {}

    def report(step, metrics):
        assert isinstance(step, int) and step >= max(points, default=0)
        points.setdefault(step, {}).update(metrics)

    content = output if isinstance(output, bytes) else output.encode()
    reader = OutputReader(wanted, pattern, given or {}, report)
    for start in range(0, len(content), size or len(content)):
        reader.feed(content[start : start + (size or len(content))])
    reader.finish()
    return points


def curve(output, name="loss", **options):
    return {step: point[name] for step, point in read(output, name, **options).items() if name in point}


@pytest.mark.parametrize(
    ("line", "numbers"),
    [
        ("loss: 0.5, acc=.25;lr = 1e-3 delta:-2.5E+2", {"loss": 0.5, "acc": 0.25, "lr": 0.001, "delta": -250}),
        ("2031-02-03 10:11:12,345 - train.py:88 - INFO: 5 files; loss: 0.5.", {"loss": 0.5}),
        ("INFO:root:loss:0.5 on cuda:0 at http://localhost:6006 errors:3", {"loss": 0.5, "errors": 3}),
        ("INFO:root:loss:2", {"loss": 2}),
        ("Epoch [3/10], Step [40/50], Loss: 0.5", {"epoch": 3, "step": 40, "Loss": 0.5}),
        ("| epoch 2 | train loss: 0.5 | Val Loss: 0.7 |", {"epoch": 2, "train_loss": 0.5, "val_loss": 0.7}),
        ("acc: 93.1% right: 45/50 params: 1,200,300", {"acc": 0.931, "right": 0.9, "params": 1200300}),
        ("loss=tensor(0.5, grad_fn=<Mean>) f1=np.float64(0.25)", {"loss": 0.5, "f1": 0.25}),
        ("took: 12ms eta: 0:01:02 version: 1.2.3 day: 2031-02-03 mode: info name=nano", {}),
        ("seconds per epoch: 12 best: -inf", {"best": -math.inf}),
        ("val/acc_best: 0.5 trainer/global_step=3", {"val/acc_best": 0.5, "trainer/global_step": 3}),
        ("{'loss': '0.5', 'grad_norm': 2.0, 'epoch': '0.25'}", {"loss": 0.5, "grad_norm": 2, "epoch": 0.25}),
        ('I1 {"Step": 2, "val": {"f1": 0.5}, "ok": true, "text": "loss: 9"}', {"step": 2, "val.f1": 0.5}),
        ("Namespace(epoch=10, lr=0.1)", {}),
        ("running train.py --lr=0.1 --step=3", {}),
    ],
)
def test_a_line_gives_its_named_numbers_and_no_others(line, numbers):
    assert numbers_in(line) == numbers


@pytest.mark.parametrize(
    ("output", "expected"),
    [
        ("loss: 3\nacc: 1\nloss: 3\nacc: 2\nloss: 1", {1: 3, 2: 3, 3: 1}),
        ("epoch: 10\nwidth: 3\nepoch 0 loss=3\r\nepoch 1 loss=2\r\n", {0: 3, 1: 2}),
        ("Epoch 1/2\nloss: 4\nloss: 3\nEpoch 2/2\nloss: 2\nloss: 1\n", {1: 3, 2: 1}),
        ("epoch 1 step 5 loss=4\nepoch 1 step 10 loss=3\nepoch 2 step 5 loss=2\n", {5: 4, 10: 3, 15: 2}),
        ("epoch 1 step 9 loss=4\nepoch 2 step 9 loss=3\n", {9: 4, 10: 3}),
        ("{'loss': 3, 'epoch': 0.4}\n{'loss': 2, 'epoch': 0.8}\n{'loss': 1, 'epoch': 1.2}\n", {1: 3, 2: 2, 3: 1}),
        ("epoch 1 loss: 1\nepoch 2 loss: 2\nbest loss: 1 at epoch 1\n", {1: 1, 2: 2}),
        ("step=nan loss=2\nstep=1e300 loss=1\n", {1: 2, 2: 1}),
    ],
)
def test_the_step_is_the_programs_own_where_it_can_be(output, expected):
    assert curve(output) == expected


@pytest.mark.parametrize("size", [1, 7, None])
def test_keras_bars_colours_and_stray_bytes_leave_the_final_state_of_each_line(size):
    output = b""
    for epoch, loss in ((1, 0.75), (2, 0.5)):
        output += f"Epoch {epoch}/2\n".encode()
        for state in ("1/2\x1b[0m \x1b[32m━━\x1b[0m 9ms/step - loss: 9.0", f"2/2 ━━ 1s 5ms/step - loss: \x1b[1m{loss}"):
            output += b"\b" * 40 + f"\r\x1b[1m{state}".encode()
        output += b"\x1b[0m - val_loss: 0.9 \xff\xfe\n"
    assert read(output, size=size) == {1: {"loss": 0.75, "val_loss": 0.9}, 2: {"loss": 0.5, "val_loss": 0.9}}


@pytest.mark.parametrize("size", [1, None])
def test_tqdm_counts_only_if_the_metric_is_printed_nowhere_else(size):
    stream = io.StringIO()
    with tqdm(total=3, file=stream, mininterval=0, desc="Epoch 7") as bar:
        for step in (1, 2, 3):
            bar.set_postfix(loss=90 + step, hidden=step / 4)
            print(f"step={step} loss={1 / step}", file=stream)  # on the line of the bar
            bar.update()
    assert read(stream.getvalue(), size=size) == {step: {"loss": 1 / step} for step in (1, 2, 3)}
    assert curve(stream.getvalue(), "hidden", size=size) == {3: 0.75}


def test_echoed_arguments_and_a_printed_config_are_no_metrics():
    output = "epochs: 9\nlr: 0.5\nseed: 4\nepoch 1 lr=0.5 step=0.25 loss=2\nepoch 2 lr=0.125 loss=1\n"
    points = read(output, given={"optim.lr": 0.5, "step": 0.25, "seed": 4})
    assert points == {1: {"loss": 2}, 2: {"lr": 0.125, "loss": 1}}


def test_metrics_under_a_heading_are_kept_though_the_wanted_one_comes_only_at_the_end():
    output = "step: 500\nwidth: 3\nEpoch 1\nacc: 0.25\nEpoch 2\nacc: 0.5\nDone. loss: 2\n"
    assert read(output) == {1: {"acc": 0.25}, 2: {"acc": 0.5, "loss": 2}}


def test_a_metric_is_reported_as_soon_as_its_line_ends_unless_its_epoch_will_revise_it():
    reports = []
    reader = OutputReader("loss", None, {}, lambda step, metrics: reports.append((step, metrics["loss"])))
    reader.feed(b"epoch 1 loss: 0.1")
    assert reports == []
    reader.feed(b"25\n")
    assert reports == [(1, 0.125)]
    reader.feed(b"epoch 1 loss: 3\nepoch 2 loss: 9\nepoch 2 loss: 2\nepoch 3 loss: 8\n")
    assert reports[1:] == [(1, 3), (2, 2)]


def test_a_pattern_replaces_the_usual_forms():
    pattern = r"round (?P<step>\d+)|error was (?P<objective>\S+)"
    output = "objective: 9\nround 5\nthe error was 12%.\nthe error was unknown\nround 10, the error was 1e-2\n"
    assert curve(output, "objective", pattern=pattern) == {5: 0.12, 10: 0.01}


def test_a_built_in_accuracy_in_percent_becomes_a_share_with_a_warning():
    with pytest.warns(UserWarning, match="read as a percentage"):
        assert read("loss: 1 Test Accuracy: 75\n") == {1: {"loss": 1, "test_accuracy": 0.75}}


def test_numbered_names_do_not_crowd_out_the_wanted_metric():
    (point,) = read("".join(f"sample_{index}=1\n" for index in range(1000)) + "loss=2\n").values()
    assert point["loss"] == 2 and len(point) < 300
