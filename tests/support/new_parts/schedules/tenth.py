from pipeline.methods.schedules.base import Schedule


class Tenth(Schedule):
    name = "tenth"

    def factor(self, passes, progress, beta):
        return 0.1**progress
