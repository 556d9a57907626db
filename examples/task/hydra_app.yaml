name: hydra_app
command: python examples/hydra_app/app.py {overrides} seed={seed}
files: [examples/hydra_app/conf]
