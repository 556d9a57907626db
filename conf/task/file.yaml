# Your own data: task.train=PATH [task.test=PATH] [task.label=COLUMN].
name: file
data: file
