"""What is minimised: data sets, readers, losses and nets."""
