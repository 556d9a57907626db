# svrg2 after one pass of plain SGD, so that the first snapshot is not taken at the start.
defaults: [svrg2, _self_]
name: svrg_warm
method: {sgd_passes: 1}
