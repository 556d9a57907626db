# Census incomes (LIBSVM's a9a): 32,561 rows, 123 features.
name: adult
data: a9a
