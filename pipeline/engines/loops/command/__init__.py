"""The loop that runs `task.command`: it starts the user's program, and reports the metrics that the program prints.

    arguments.py     fills in the command's placeholders
    environment.py   sets the program's environment variables
    program.py       starts the program, and reads its output; `process_tree.py` ends it with its children
    screen.py        turns that output into lines, without colours and progress bars
    parsing.py       finds the numbers in a line
    steps.py         decides at which step they are reported
    output.py        joins those three
    running.py       runs one trial

`injected/` is put on the program's PYTHONPATH. Its modules run inside a Python program, and not in this package.
"""

# The `task.loop` of every command. It is part of the keys of stored studies.
COMMAND_LOOP = "pipeline.engines.loops.command.running.run_command"
