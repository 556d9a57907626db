defaults:
  - common/session
  - executor: threads
  - preset: full
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

figure: null  # Runs only the experiments behind these figures of the paper. Give one value or a list. Figures 1 and 4 are the experiment `accuracy`, 2 and 5 are `running_time`, and 3 and 6 are `nets`. `theory` is the check of the theorem. `null` runs all.
data: null  # Runs only these tasks, as in data=web or data=[web,adult]. `null` runs all.
seed: 0  # The seed from which the seeds of all searches and runs are derived.
tunings: 1  # How many times each optimizer or loss is tuned from scratch. With more than one tuning, the tests of the paper's claims allow for the variation between tunings.
level: 0.05  # The significance level for each of the paper's claims. A claim is tested on several plots, and the chance of a false result on any of them is at most this.

stand_ins:  # Files to use in place of a data set that you cannot download, as in stand_ins.rcv1.train=PATH or stand_ins.cifar10.test=PATH. The report marks every result that depends on them.
  rcv1: {train: null, test: null}
  cifar10: {train: null, test: null}
