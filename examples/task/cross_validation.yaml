name: cross_validation
loop: {_target_: cross_validation.train, folds: 3}
