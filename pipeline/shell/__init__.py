"""The command line: Hydra, its errors, exit codes and what is printed."""
