# Web page categories (LIBSVM's w8a): 49,749 rows, 300 features.
name: web
data: w8a
