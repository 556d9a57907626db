name: sklearn_loop
loop: {_target_: sklearn_loop.train, trees: 40}
