"""The compiled engine for linear tasks: sparse rows, with trials side by side in vector lanes."""
