defaults:
  - common/session
  - executor: threads
  - preset: full
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

figure: null  # 1 to 6, theory, or a list of them; null: all
data: null  # one data set or a list, as in data=web; null: all
seed: 0
tunings: 1  # of each setting. With several, a claim is tested over them, and so counts the luck of tuning
level: 0.05  # for each claim, the chance of any false result among its panels

# Files to use where a data set is not to be had. Every panel and verdict that uses them says so.
stand_ins:
  rcv1: {train: null, test: null}
  cifar10: {train: null, test: null}

hydra:
  help:
    header: Run the experiments of Allen-Zhu and Hazan (2016), and say which of their claims hold.
