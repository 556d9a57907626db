"""A method is made of parts: estimator × step rule × schedule × snapshot rule. Each part is one file."""
