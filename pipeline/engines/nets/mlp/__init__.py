"""Fully connected softplus nets, and softmax regression, which is one without a hidden layer."""
