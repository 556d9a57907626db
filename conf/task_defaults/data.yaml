# @package task
train: null  # the file of training data, for task=file or in place of a named task's
test: null  # the file of test data, likewise
positive: null  # the label that counts as +1, against all others; null: the later of two in sorted order
flip: 0.0  # the fraction of training and validation labels that are changed to another class
validation: 0.0  # the fraction of the training rows that is set aside for validation
subset: null  # train on only this many rows, drawn from each class in proportion
holdout: 0.2  # the fraction of your rows that is set aside for testing when there is no test file
seed: 0  # the seed of label flips, splits and synthetic data
intercept: null  # whether to add a constant feature to a linear model; null: yes for tables, regressions and more than two classes
scale: null  # whether to scale the features, with a scaler fitted on the training rows; null: yes for tables only
class_weight: null  # the classes' weights in the loss: balanced, or by label, such as {yes: 10}

# Tables
label: null  # the label column; null: the one called label, target, class or y, else the last
ignore: []  # columns to leave out
keep: []  # columns to use even though they look like identifiers or free text
categorical: []  # columns to one-hot encode even though they hold numbers
missing: null  # what to do with a missing or infinite value: error, drop (the row) or fill (with the training mean); null: fill
missing_values: []  # codes that mean a missing value, such as [-999]

# Text files and workbooks
encoding: null  # a text file's encoding, such as cp1252; null: detected
separator: null  # the column separator: comma, semicolon, tab, pipe or space; null: detected
decimal: null  # the decimal mark: point or comma; null: detected
header: null  # the number of the line that names the columns, or 0 if there is none; null: detected
footer: null  # the number of rows at the end that are not data, such as a total; null: detected
sheet: null  # the sheet of a workbook to read; null: the largest

# Text for a language model
context: 64  # the number of characters in each training sequence of a text

# Synthetic data
rows: 10000  # the number of synthetic training rows; the test set has a quarter as many
features: 100  # the number of features of synthetic data
density: 0.1  # the fraction of non-zero entries in synthetic data
noise: 0.05  # the fraction of wrong labels in synthetic data, in the test set too
