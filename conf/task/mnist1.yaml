# MNIST's digit 1 against the rest.
name: mnist1
data: mnist
positive: 1
