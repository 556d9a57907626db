"""The linear model and the nets."""

# The modules that the shipped tasks name, and what reports call them.
MODULES = {
    "tasks.models.convnet.ConvNet": "convnet ({channels} channels, width {width})",
    "tasks.models.transformer.Transformer": "transformer ({layers} layers, width {width})",
}
