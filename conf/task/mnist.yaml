# The paper's softplus net on MNIST: 64 units on 5×5 blocks, 2,314 parameters.
name: mnist
data: mnist
model: blocks
