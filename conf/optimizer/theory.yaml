# Algorithm 2 of Allen-Zhu and Hazan (2016) as their theorem sets it, with nothing to tune: m = n and η = 1/(m₀L).
defaults: [svrg2, _self_]
name: theory
method: {snapshot: sample}
alpha: theory
beta: 0.0
batch_size: 1
epoch_length: 1.0
