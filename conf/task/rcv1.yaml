# Reuters news (LIBSVM's rcv1.binary): 20,242 rows, 47,236 features.
name: rcv1
data: rcv1
