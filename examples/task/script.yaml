name: script
command: python examples/argparse_script.py {flags} --seed {seed} --out {dir}
