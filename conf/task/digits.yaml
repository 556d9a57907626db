# The paper's softplus net on the 8×8 images that scikit-learn ships. Needs no network.
name: digits
data: digits
model: blocks
block_size: 3
