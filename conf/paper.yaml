defaults:
  - common/session
  - executor: threads
  - preset: full
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

figure: null  # the experiments to run: the paper's figure 1 to 6, theory, or a list of them; null: all
data: null  # the data sets to use: one or a list, as in data=web; null: all
seed: 0  # the seed from which all tunings and runs derive theirs
tunings: 1  # the number of independent tunings of each contestant. With several, a claim's test accounts for the variance between tunings
level: 0.05  # the significance level: for each claim, the probability of any false result among its figure's panels

stand_ins:  # files to use in place of a data set, as in stand_ins.rcv1.train=PATH. Every verdict that uses them says so
  rcv1: {train: null, test: null}
  cifar10: {train: null, test: null}
