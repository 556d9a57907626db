name: trainer_loop
loop: {_target_: trainer_loop.train, width: 32, steps: 40}
