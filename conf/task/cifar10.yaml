# The paper's softplus net on CIFAR-10: 64 units on 4×4 blocks in three channels, 3,786 parameters.
name: cifar10
data: cifar10
model: blocks
block_size: 4
l2: ${oc.select:protocol.l2.${task.model},1.0e-3}  # the paper's, unless the protocol has one
