name: lightning_loop
loop: {_target_: lightning_loop.train, width: 32, epochs: 5}
