"""The linear model and the nets."""
