"""Tables with named columns: their dialect, their cells and the types of their columns."""
