defaults:
  - common/session
  - executor: threads
  - preset: full
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

figure: null  # 1 to 6, theory, or a list of them; null: all
data: null  # one data set or a list, as in data=web; null: all
seed: 0  # drives all tunings and runs
tunings: 1  # of each setting. With several, a claim is tested over them, and so counts the luck of tuning
level: 0.05  # for each claim, the chance of any false result among its panels

stand_ins:  # files in place of a data set, as in stand_ins.rcv1.train=PATH. Every verdict that uses them says so
  rcv1: {train: null, test: null}
  cifar10: {train: null, test: null}

hydra:
  help:
    header: Run the experiments of Allen-Zhu and Hazan (2016), and say which of their claims hold.
