# Footnote 4 of Allen-Zhu and Hazan (2016): their exact Algorithm 2, restarted from its output every few epochs.
defaults: [svrg2, _self_]
name: svrg_restart
method: {snapshot: sample}
space:
  restart_every: {low: 1, high: 16, integer: true, default: 4}
