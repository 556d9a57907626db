"""What the commands do: training, tuning, comparing and replaying, and recording each of these.

Start with `studying.run_study` and `comparing.compare`. A tuning is one study followed by the selection of its
hyperparameters on further seeds. A contestant is one optimizer in a comparison, with all of its tunings. A fresh seed
is one that had no part in selecting any hyperparameters.
"""
