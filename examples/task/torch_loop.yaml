name: torch_loop
loop: {_target_: torch_loop.train, epochs: 10}
