# The digit 1 against the rest, in the 8×8 images that scikit-learn ships. Needs no network.
name: digits1
data: digits
positive: 1
