name: resumable_loop
loop: {_target_: resumable_loop.train, epochs: 40}
