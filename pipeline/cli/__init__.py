"""The command line: arguments, progress, exit codes and what is printed."""
