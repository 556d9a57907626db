"""What the commands do: training, tuning, comparing and replaying, with their records."""
