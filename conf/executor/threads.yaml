# Threads on this machine.
name: threads
