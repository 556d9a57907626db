"""The linear model and the nets."""

# The torch modules that the built-in tasks name, and what reports call them.
MODULES = {
    "tasks.models.convnet.ConvNet": "convnet ({channels} channels, width {width})",
    "tasks.models.transformer.Transformer": "transformer ({layers} layers, width {width})",
}
