# @package task
train: null       # a file to read in place of the task's own training data
test: null        # the same for its test data
positive: null    # the label that counts as +1, against all others; null: the later of two in sorted order
flip: 0.0         # share of training and validation labels changed to another class
validation: 0.0   # share of the training rows set aside for validation
subset: null      # train on only so many rows, drawn from each class in proportion
holdout: 0.2      # share of your own rows set aside for testing when there is no test file
seed: 0           # drives flips, hold-outs and synthetic data
intercept: null   # add a constant feature to a linear model; null: for tables, regressions and more than two classes
scale: null       # scale the features, as fitted on the training rows; null: for tables only
class_weight: null  # balanced, or weights by label such as {yes: 10}

# Tables
label: null       # the label column; null: the one called label, target, class or y, else the last
ignore: []        # columns to leave out
keep: []          # columns to use even though they look like identifiers or free text
categorical: []   # columns to one-hot encode even though they hold numbers
missing: null     # on a missing or infinite value: error, drop (the row) or fill (with the training mean); null: fill
missing_values: []  # codes that mean a missing value, such as [-999]

# Text files and workbooks; null: detected
encoding: null    # of a text file, such as cp1252
separator: null   # comma, semicolon, tab, pipe or space; null: detected
decimal: null     # the decimal mark: point or comma; null: detected
header: null      # the line that names the columns; 0 if there is none
footer: null      # the rows at the end that are no data, such as a total; null: detected
sheet: null       # of a workbook; null: the largest

# A text
context: 64       # the characters in a row of a text

# Synthetic data
rows: 10000       # synthetic training rows; the test set has a quarter as many
features: 100     # of synthetic data
density: 0.1      # share of synthetic data's non-zero entries
noise: 0.05       # share of synthetic data's wrong labels, in the test set too
