"""Optimization methods, put together from parts that are one file each.

A method is a gradient estimator, a way of sampling, a step rule, a schedule and a snapshot rule, or else a solver that
runs its own loop. The formulas in this package share these symbols:

    x   the weights                      n   the number of training rows
    fᵢ  the loss of row i                b   the batch size, `batch_size`
    f   the mean of all fᵢ               m   the number of steps in an epoch
    f_B the mean over a batch B          α   the base step length (learning rate), `alpha`
    g   the estimate of the gradient     η   the step length after the schedule
    λ   the factor `l2` of λ/2‖x‖²

Costs are counted in evaluations of one row's gradient, and a pass is n of them.
"""
