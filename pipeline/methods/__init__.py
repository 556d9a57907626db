"""A method is made of parts: estimator × sampling × step rule × schedule × snapshot rule. Each is one file."""
