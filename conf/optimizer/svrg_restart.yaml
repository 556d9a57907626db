# The paper's footnote 4: Algorithm 2 to the letter, started again from its output every few epochs.
defaults: [svrg2, _self_]
name: svrg_restart
method: {snapshot: sample}
space:
  restart_every: {low: 1, high: 16, integer: true, default: 4}
