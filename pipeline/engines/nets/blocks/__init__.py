"""The compiled block net: 64 softplus units, each of which sees one block of an image, and a softmax output layer."""
