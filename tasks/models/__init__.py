"""The linear model and the nets."""

MODULES = ("tasks.models.convnet.ConvNet", "tasks.models.transformer.Transformer")  # that the shipped tasks name
