"""A tiny GPT-2, built from a config, that transformers' Trainer teaches to count. Nothing is downloaded.

python -m pipeline.compare --config-dir examples task=trainer_loop optimizers=[adamw,muon] protocol=practice \
  optimizer.batch_size=16 search.trials=6
"""

from typing import Any

import torch
from transformers import GPT2Config, GPT2LMHeadModel, PrinterCallback, Trainer, TrainingArguments

from pipeline.integrations.transformers import ReportCallback

SYMBOLS = 16
LENGTH = 8


def sequences(rows: int, seed: int) -> Any:
    """Sequences that count from a random start, in strides of 1, 2 or 3."""
    generator = torch.Generator().manual_seed(seed)
    starts = torch.randint(SYMBOLS, (rows, 1), generator=generator)
    strides = torch.randint(1, 4, (rows, 1), generator=generator)
    return [{"input_ids": row, "labels": row} for row in (starts + strides * torch.arange(LENGTH)) % SYMBOLS]


def train(run: Any, width: int, steps: int) -> None:
    sizes = {"vocab_size": SYMBOLS, "n_positions": LENGTH, "n_embd": width, "n_layer": 1, "n_head": 2}
    model = GPT2LMHeadModel(GPT2Config(**sizes, bos_token_id=None, eos_token_id=None))
    model.loss_type = "ForCausalLM"
    arguments = TrainingArguments(
        output_dir=str(run.dir),
        seed=run.seed,
        use_cpu=run.device == "cpu",
        per_device_train_batch_size=run.settings["batch_size"],
        per_device_eval_batch_size=64,
        max_steps=steps,
        lr_scheduler_type="constant",  # the optimizer follows its own schedule
        eval_strategy="steps",
        logging_steps=0.25,
        save_strategy="no",
        disable_tqdm=True,
    )
    trainer = Trainer(
        model,
        arguments,
        train_dataset=sequences(512, seed=0),
        eval_dataset=sequences(64, seed=2),
        optimizers=(run.make_optimizer(model, steps=steps), None),
        callbacks=[ReportCallback(run)],
    )
    trainer.remove_callback(PrinterCallback)
    trainer.train()
    trainer.evaluate(sequences(64, seed=1), metric_key_prefix="test")
