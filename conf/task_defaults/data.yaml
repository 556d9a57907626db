# @package task
train: null  # The file of training data, for task=file. With a built-in task, it replaces that task's training data.
test: null  # The file of test data, for task=file. With a built-in task, it replaces that task's test data.
positive: null  # The label of the positive class. All other labels then form the negative class. With `null` and two labels, the one that sorts last is positive.
flip: 0.0  # The fraction of training and validation labels that are changed to another class, to simulate label noise.
validation: 0.0  # The fraction of the training rows that is set aside for validation. If it is 0 and the search needs validation rows, a fifth is set aside.
subset: null  # Trains on only this many rows, drawn so that the classes keep their proportions.
holdout: 0.2  # The fraction of your rows that is set aside for testing if there is no test file.
seed: 0  # The seed for flipping labels, splitting the rows and generating synthetic data.
intercept: null  # Whether a linear model gets a constant feature. `null` adds one if the data is a table (such as a CSV file), if the task is a regression, or if there are more than two classes.
scale: null  # Whether to scale the features, using statistics of the training rows. `null` scales them only if the data is a table.
class_weight: null  # The weights of the classes in the loss. `balanced` gives every class the same total weight. You can also give weights by label, as in {yes: 10}.

# Tables
label: null  # The column of a table that holds the labels. `null` takes the column called `label`, `target`, `class` or `y`, or else the last column.
ignore: []  # Columns of a table to leave out.
keep: []  # Columns to use as features even though they look like identifiers or free text, which are normally left out.
categorical: []  # Columns to one-hot encode even though they hold numbers.
missing: null  # What to do with a missing or infinite value. `error` stops the command. `drop` leaves out the row. `fill` uses the column's mean over the training rows. `null` means `fill`.
missing_values: []  # Values that stand for a missing value in your file, such as [-999].

# Text files and workbooks
encoding: null  # The encoding of a text file, such as cp1252. `null` detects it.
separator: null  # The column separator of a text file: `comma`, `semicolon`, `tab`, `pipe` or `space`. `null` detects it.
decimal: null  # The decimal mark of the file's numbers: `point` (1.5) or `comma` (1,5). `null` detects it.
header: null  # The number of the line that names the columns, or 0 if there is no such line. `null` detects it.
footer: null  # The number of rows at the end of a table that are not data, such as a row of totals. `null` detects it.
sheet: null  # The sheet to read from an Excel workbook. `null` takes the largest.

# Text for a language model
context: 64  # For a language-modelling task such as `shakespeare`, the number of characters in each training sequence.

# Synthetic data
rows: 10000  # For task=synthetic, the number of training rows. The test set has a quarter as many.
features: 100  # For task=synthetic, the number of features.
density: 0.1  # For task=synthetic, the fraction of feature values that are not zero.
noise: 0.05  # For task=synthetic, the fraction of wrong labels, in both the training and the test set.
